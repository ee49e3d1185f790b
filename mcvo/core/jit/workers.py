"""Independent parts of a warm-up, compiled by several processes that share the cache on disk.

A part is a function without arguments, at the top of a module. The parts' numbers wait in a pipe,
from which each process reads the next when it is free, as in the jobserver of GNU make.
"""

import os
import pkgutil
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import IO

from mcvo.core.jit import cache
from mcvo.core.jit.progress import MAX_WAIT_S, Compilation

Part = Callable[[], object]

_MAX_PROCESSES = 3
"""Processes, including this one. The two longest parts of the warm-up leave work for one more."""
_EXIT_S = 5.0
"""Seconds that a worker gets to finish writing a cache file before it is killed."""


def run_parts(parts: Sequence[Part], compilation: Compilation) -> None:
    """Run each part once in this process. List the slowest to compile first.

    Workers start only if a kernel is missing and can be saved. The parts that they took run here
    last, from the cache, so a worker that fails costs only time. None outlives the call.
    """
    workers: list[_Worker] = []
    remaining = dict(enumerate(parts))
    with ExitStack() as stack:
        queue, queue_input = os.pipe()
        stack.callback(os.close, queue)
        os.write(queue_input, bytes(range(len(parts))))
        os.close(queue_input)

        def start_workers() -> None:
            compilation.on_cacheable_miss = None
            worker_count = min(_available_cores() - 1, _MAX_PROCESSES - 1, len(remaining))
            for _ in range(worker_count):
                with suppress(OSError):
                    workers.append(_Worker(parts, queue, compilation))
                    stack.callback(workers[-1].stop)

        compilation.on_cacheable_miss = start_workers
        try:
            for number in _take_numbers(queue):
                part = remaining.pop(number)
                part()
        finally:
            compilation.on_cacheable_miss = None
        if remaining:
            for worker in workers:
                worker.wait()
    for part in remaining.values():
        part()


def _take_numbers(queue: int) -> Iterator[int]:
    """Read part numbers from the pipe, each only when it is asked for, until none is left."""
    while True:
        byte = os.read(queue, 1)
        if not byte:
            return
        yield byte[0]


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Worker:
    """A process that prints the names of the kernels it has compiled, and ends with its stdin."""

    def __init__(self, parts: Sequence[Part], queue: int, compilation: Compilation) -> None:
        names = [f"{part.__module__}:{part.__qualname__}" for part in parts]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(queue), *names],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            pass_fds=[queue],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            text=True,
        )
        self._reader = threading.Thread(
            target=_count_kernels, args=(self._process.stdout, compilation), daemon=True
        )
        self._reader.start()

    def wait(self) -> None:
        self._reader.join(MAX_WAIT_S)

    def stop(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        try:
            self._process.wait(_EXIT_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def _count_kernels(names: IO[str], compilation: Compilation) -> None:
    with names:
        for line in names:
            compilation.compiled.update(line.split())


def _work(queue: int, part_names: Sequence[str]) -> None:
    """Run parts from the queue, in a worker, until none is left or the cache cannot be written."""
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    parts = [pkgutil.resolve_name(name) for name in part_names]
    with Compilation(_print_kernels, max_wait_s=0) as compilation:  # The parent holds the lock.
        for number in _take_numbers(queue):
            parts[number]()
            if compilation.save_error:
                break
    _print_kernels(compilation)
    os._exit(0)  # The parent would wait while Python frees all that the compiler made.


def _print_kernels(compilation: Compilation) -> None:
    print(" ".join(compilation.compiled), flush=True)


def _exit_with_parent() -> None:
    """Exit when stdin closes, which also happens if the parent is killed."""
    os.read(sys.stdin.fileno(), 1)
    with cache.WRITING:
        os._exit(0)


if __name__ == "__main__":
    _work(int(sys.argv[1]), sys.argv[2:])
