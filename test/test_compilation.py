"""Compiling is never silent, and no process waits for another without a deadline."""

import fcntl
import os
import pty
import re
import sys

import pytest
from tiny_kernels import TinyPackage

from mcvo.cli.warmup import warm_up_with_progress, warmup
from mcvo.core.jit.progress import Compilation


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """Replace the estimator's warm-up with that of a tiny package."""
    package = TinyPackage(tmp_path, monkeypatch)
    monkeypatch.setattr("mcvo.warmup.PARTS", [package.run])
    monkeypatch.setattr("mcvo.core.jit.workers._available_cores", lambda: 1)
    return package


@pytest.fixture
def held_lock(tmp_path):
    """Hold the lock, as another process that is compiling would."""
    with (tmp_path / "lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield file


def test_a_log_gets_plain_lines_and_none_once_the_cache_is_warm(tiny, capsys):
    warm_up_with_progress()
    first, *_, last = capsys.readouterr().err.split("\n")[:-1]
    assert re.fullmatch(r"mcvo: [a-z ,]*compiling the kernels[a-z0-9 ,:]*", first)
    assert re.fullmatch(r"mcvo: compiled 2 kernels in \d+ s", last)
    warm_up_with_progress()
    assert capsys.readouterr() == ("", "")


def test_a_terminal_gets_one_line_that_is_redrawn(tiny, monkeypatch):
    screen, device = pty.openpty()
    with os.fdopen(device, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        warm_up_with_progress()
    shown = b""
    while not shown.endswith(b"\n"):
        shown += os.read(screen, 4096)
    os.close(screen)
    assert re.search(rb"compiling the kernels.*\r\x1b\[Kmcvo: compiled 2 kernels", shown)
    assert shown.count(b"\n") == 1


def test_the_command_fails_if_nothing_could_be_cached(tiny, monkeypatch):
    monkeypatch.setattr("mcvo.formats.images.warm_up_decoder", lambda: None)
    tiny.beside.touch()
    tiny.user_cache.touch()
    with pytest.raises(OSError, match=f"not saved.*{tiny.user_cache}"):
        warmup()


def test_a_process_loads_what_another_compiled_while_it_waited(tiny, tmp_path, held_lock):
    tiny.run()
    finished = tiny.beside.rename(tmp_path / "finished")
    reports = []

    def finish_at_the_second_report(compilation):
        reports.append(compilation.describe())
        if len(reports) == 2:
            finished.rename(tiny.beside)
            held_lock.close()

    with Compilation(finish_at_the_second_report, tmp_path / "lock"):
        assert tiny.run() == (21, False)
    assert all(report.startswith("waiting for another process") for report in reports[:2])


def test_a_process_compiles_for_itself_if_the_other_never_ends(tiny, tmp_path, held_lock):
    with Compilation(lambda _: None, tmp_path / "lock", max_wait_s=0.2) as compilation:
        assert tiny.run() == (21, True)
    assert compilation.seconds >= 0.2
    assert compilation.describe().startswith("compiling the kernels, which is needed once: 2 of")


def test_a_process_with_a_warm_cache_does_not_wait(tiny, tmp_path, held_lock):
    tiny.run()
    reports = []
    with Compilation(reports.append, tmp_path / "lock", max_wait_s=1):
        assert tiny.run() == (21, False)
    assert not reports


def test_the_lock_is_held_until_the_end_of_compiling(tiny, tmp_path):
    with (tmp_path / "lock").open("w") as other:
        with Compilation(lambda _: None, tmp_path / "lock"):
            tiny.run()
            with pytest.raises(BlockingIOError):
                fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
