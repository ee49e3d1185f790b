"""`mcvo warmup`, and the progress that any command shows while kernels are compiled."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from mcvo.core.jit.progress import Compilation

_LOG_PAUSE_S = 5.0
"""Seconds between progress lines when stderr is not a terminal, to keep a log short."""
_CLEAR_LINE = "\r\x1b[K"


def warmup() -> None:
    """Compile all that a run or the nodes need, so that their first start is as quick as any."""
    from mcvo.core.jit.workers import run_parts
    from mcvo.formats.images import warm_up_decoder
    from mcvo.warmup import PARTS

    with compilation_progress() as compilation:
        run_parts([*PARTS, warm_up_decoder], compilation)
    if compilation.save_error:
        raise OSError(f"the compiled kernels were not saved: {compilation.save_error}")
    print("The kernels are compiled and cached")


def warm_up_with_progress() -> None:
    """Tune the process, and compile or load the estimator's kernels. Silent if all are cached."""
    from mcvo.core.jit.workers import run_parts
    from mcvo.core.process import tune_process
    from mcvo.warmup import PARTS

    tune_process()
    with compilation_progress() as compilation:
        run_parts(PARTS, compilation)


@contextmanager
def compilation_progress() -> Iterator[Compilation]:
    """Show on stderr what is compiled inside `with`: on one line of a terminal, or as a log."""
    is_terminal = sys.stderr.isatty()
    next_line_s = 0.0

    def show(compilation: Compilation) -> None:
        nonlocal next_line_s
        line = f"mcvo: {compilation.describe()}"
        if is_terminal:
            print(_CLEAR_LINE + line, end="\r", file=sys.stderr, flush=True)
        elif compilation.seconds >= next_line_s:
            print(line, file=sys.stderr, flush=True)
            next_line_s = compilation.seconds + _LOG_PAUSE_S

    try:
        with Compilation(show) as compilation:
            yield compilation
    finally:
        if is_terminal and compilation.has_missed:
            print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)
    if count := len(compilation.compiled):
        kernels = "1 kernel" if count == 1 else f"{count} kernels"
        print(f"mcvo: compiled {kernels} in {compilation.seconds:.0f} s", file=sys.stderr)
