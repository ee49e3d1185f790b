"""A callee gets no machine code of its own, and still behaves as any compiled function."""

import gc
import os
import subprocess
import sys

import numba
import pytest
from tiny_kernels import TinyPackage

from mcvo.core.jit.compiler import IS_KNOWN_NUMBA, make_dispatcher

_ARRAYS = """
import numpy as np
from mcvo.core.jit.decorators import kernel

@kernel
def ramp(count):
    if count < 0:
        raise ValueError("a negative count")
    return np.arange(count) * np.ones(count)

@kernel
def print_ramp(count):
    print(ramp(count))

@kernel
def root_of_ramp(count):
    print_ramp(count)
    return np.sqrt(ramp(count))
"""


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    return TinyPackage(tmp_path, monkeypatch)


@pytest.mark.skipif(not IS_KNOWN_NUMBA, reason="this Numba uses its stock compiler")
def test_a_callee_is_cached_only_once_python_calls_it(tiny):
    tiny.run()
    assert not list(tiny.beside.glob("*scale*"))
    assert sys.modules["tiny.callee"].scale(10) == 20
    assert list(tiny.beside.glob("*scale*"))


def test_a_kernel_from_the_cache_can_be_a_callee(tiny):
    tiny.load()
    assert sys.modules["tiny.callee"].scale(10) == 20
    line = tiny.load()
    assert sys.modules["tiny.callee"].scale(10) == 20
    assert line(10) == 21


def test_a_callee_allocates_prints_and_raises_when_compiled_and_in_a_new_process(tiny):
    (tiny.source / "ramps.py").write_text(_ARRAYS)
    code = "from tiny.ramps import *; print(root_of_ramp(2), flush=True); root_of_ramp(-1)"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    for _ in ("compiled", "loaded"):
        command = [sys.executable, "-c", code]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.stdout == "[0. 1.]\n[0. 1.]\n"
        assert done.stderr.endswith("ValueError: a negative count\n")


def test_a_plain_numba_function_can_call_a_kernel(tiny):
    line = tiny.load()
    assert numba.njit(lambda x: line(x) + 1)(10) == 22


@make_dispatcher
def factorial(n):
    return 1 if n < 2 else n * factorial(n - 1)


def test_a_kernel_can_call_itself():
    assert make_dispatcher(lambda n: factorial(n) + 1)(4) == 25
    assert factorial(5) == 120


@pytest.mark.parametrize("is_collecting", [True, False])
def test_a_failure_in_a_callee_is_reported_and_leaves_the_collector_as_it_was(is_collecting):
    callee = make_dispatcher(lambda x: x.no_such_field)
    if is_collecting:
        gc.enable()
    else:
        gc.disable()
    try:
        with pytest.raises(numba.TypingError, match="no_such_field"):
            make_dispatcher(lambda x: callee(x))(1)
        assert gc.isenabled() == is_collecting
    finally:
        gc.enable()


def test_an_unknown_numba_version_uses_the_stock_compiler_and_still_caches(tiny, monkeypatch):
    monkeypatch.setattr("mcvo.core.jit.compiler.IS_KNOWN_NUMBA", False)
    assert tiny.run() == (21, True)
    assert tiny.run() == (21, False)
    assert list(tiny.beside.glob("*scale*"))
