"""Compile workers start only if they can save time, may fail safely, and end with the parent."""

import fcntl
import importlib
import os
import signal
import subprocess
import sys

import pytest
from tiny_kernels import TinyPackage

from mcvo.core.jit.progress import Compilation
from mcvo.core.jit.workers import run_parts

# `first` returns only once `second` has begun, which leaves `second` to a worker.
_PARTS = """
import fcntl, os, time
from pathlib import Path
from tiny.callee import scale
from tiny.caller import line

BEGUN = Path(__file__).with_name("begun")
is_parent = False

def first():
    scale(0.5)
    deadline = time.monotonic() + 60
    while not BEGUN.exists() and time.monotonic() < deadline:
        time.sleep(0.02)

def second():
    BEGUN.touch()
    line(10)

def second_that_crashes():
    BEGUN.touch()
    if not is_parent:
        os._exit(1)
    line(10)

def second_that_never_ends():
    with BEGUN.with_name("alive").open("w") as alive:
        fcntl.flock(alive, fcntl.LOCK_EX)
        BEGUN.touch()
        time.sleep(600)
"""

_PARENT = """
import signal, time
from mcvo.core.jit import workers
from mcvo.core.jit.progress import Compilation
from tiny import parts

def first(original=parts.first):
    original()
    print(flush=True)
    time.sleep(600)

first.__module__ = "tiny.parts"
signal.signal(signal.SIGINT, signal.default_int_handler)
workers._available_cores = lambda: 2
with Compilation(lambda _: None, parts.BEGUN.with_name("parts.py")) as compilation:
    workers.run_parts([first, parts.second_that_never_ends], compilation)
"""


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    package = TinyPackage(tmp_path, monkeypatch)
    (package.source / "parts.py").write_text(_PARTS)
    monkeypatch.setattr("mcvo.core.jit.workers._available_cores", lambda: 2)
    return package


@pytest.fixture
def parts(tiny):
    tiny.load()
    module = importlib.import_module("tiny.parts")
    module.is_parent = True
    return module


def run(tiny, *parts):
    with Compilation(lambda _: None, tiny.source / "parts.py") as compilation:
        run_parts(parts, compilation)
    return compilation


def test_the_parent_loads_and_counts_what_a_worker_compiled(tiny, parts):
    compilation = run(tiny, parts.first, parts.second)
    assert parts.line.stats.cache_hits
    assert compilation.compiled == {"tiny.callee.scale", "tiny.caller.line"}


def test_the_parent_compiles_the_part_of_a_worker_that_crashed(tiny, parts):
    run(tiny, parts.first, parts.second_that_crashes)
    assert parts.line.stats.cache_misses


def test_the_parent_compiles_alone_if_no_process_can_be_started(tiny, parts, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tiny.source / "missing"))
    run(tiny, parts.second, parts.first)
    assert parts.line.signatures
    assert parts.scale.signatures


@pytest.mark.parametrize("reason", ["cached", "no cache", "one core"])
def test_no_worker_starts_if_it_cannot_save_time(tiny, monkeypatch, reason):
    if reason == "cached":
        tiny.run()
    elif reason == "no cache":
        tiny.beside.touch()
        tiny.user_cache.touch()
    else:
        monkeypatch.setattr("mcvo.core.jit.workers._available_cores", lambda: 1)
    monkeypatch.setattr("mcvo.core.jit.workers._Worker", lambda *_: pytest.fail("it started"))
    results = []
    run(tiny, *[lambda: results.append(tiny.run()[0])] * 2)
    assert results == [21, 21]


@pytest.mark.timeout(120)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_worker_ends_with_its_parent(tiny, number):
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", _PARENT]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        parent.send_signal(number)
    with (tiny.source / "alive").open() as alive:
        fcntl.flock(alive, fcntl.LOCK_EX)  # Returns once the worker is gone.
