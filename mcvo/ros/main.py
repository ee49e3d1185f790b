"""The life of a node's process."""

import gc
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module

from mcvo.errors import InputError
from mcvo.memory import keep_freed_memory
from mcvo.ros import NAMESPACE, NODES, environment

BAD_INPUT = 2
"""The exit status after a mistake that starting again would not cure."""


def main(name: str) -> None:
    """Run one of `NODES` until SIGINT or SIGTERM."""
    _on_signals(_interrupt_once)
    try:
        if name not in NODES:
            raise InputError(f"no such node; there are {', '.join(NODES)}")
        environment.prepare()
        keep_freed_memory()
        with suppress(KeyboardInterrupt):
            _run(name)
    except (InputError, OSError) as error:
        print(f"mcvo {name}: {' '.join(str(error).split())}", file=sys.stderr)
        sys.exit(BAD_INPUT)


def _run(name: str) -> None:
    import rclpy
    from rclpy.executors import SingleThreadedExecutor

    rclpy.init(signal_handler_options=rclpy.SignalHandlerOptions.NO)
    # The node appears before the slow imports, so that `mcvo play` knows to wait for it.
    node = rclpy.create_node(
        name, namespace=NAMESPACE, automatically_declare_parameters_from_overrides=True
    )
    try:
        shell = getattr(import_module(f"mcvo.ros.{name}"), f"{name.title()}Node")(node)
        # From here a signal is only noted, so that no callback and no saving is cut short.
        signals: list[int] = []
        _on_signals(lambda number, _: signals.append(number))
        gc.freeze()  # Or each full collection walks all that was imported, and a pose comes late.
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        try:
            while not signals:
                executor.spin_once()
        finally:
            shell.close()
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


def _on_signals(handler: Callable[[int, object], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _interrupt_once(*_: object) -> None:
    """Ctrl-C comes twice: from the terminal, and from the process that started the node."""
    _on_signals(lambda *_: None)
    raise KeyboardInterrupt
