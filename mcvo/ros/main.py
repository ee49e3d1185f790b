"""The entry point of a node's process: start-up, signals and exit status."""

import gc
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module

from mcvo.core.process import keep_freed_memory
from mcvo.errors import InputError
from mcvo.ros import NAMESPACE, NODES, environment

BAD_INPUT = 2
"""The exit status after a mistake that starting again would not cure."""
NOT_SAVED = 3
"""The exit status of a backend that could not write a run's results."""


class NotSaved(Exception):
    """Ends a node whose results could not be written."""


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
    except (InputError, OSError, NotSaved) as error:
        with suppress(OSError):  # The log may lie on the disk that is full.
            print(f"mcvo {name}: {' '.join(str(error).split())}", file=sys.stderr)
        sys.exit(NOT_SAVED if isinstance(error, NotSaved) else BAD_INPUT)


def _run(name: str) -> None:
    import rclpy
    from rclpy.executors import SingleThreadedExecutor

    _init_ros()
    # The node appears before the slow imports, so that `mcvo play` knows to wait for it.
    node = rclpy.create_node(
        name, namespace=NAMESPACE, automatically_declare_parameters_from_overrides=True
    )
    try:
        node_class = getattr(import_module(f"mcvo.ros.nodes.{name}"), f"{name.title()}Node")
        stage_node = node_class(node)
        # From here a signal is only noted, so that no callback and no saving is cut short.
        signals: list[int] = []
        _on_signals(lambda number, _: signals.append(number))
        # Otherwise each full collection walks all that was imported, and delays a pose.
        gc.freeze()
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        try:
            while not signals:
                executor.spin_once()
        except (InputError, OSError) as error:
            raise RuntimeError(error) from error  # In flight, starting again may well cure it.
        finally:
            stage_node.close()
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


def _init_ros() -> None:
    """Initialize rclpy, without its log file if that fails, as on a full or read-only disk."""
    import rclpy

    options = rclpy.SignalHandlerOptions.NO
    try:
        rclpy.init(signal_handler_options=options)
    except RuntimeError:
        rclpy.try_shutdown()
        arguments = [*sys.argv, "--ros-args", "--disable-external-lib-logs"]
        rclpy.init(args=arguments, signal_handler_options=options)


def _on_signals(handler: Callable[[int, object], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _interrupt_once(*_: object) -> None:
    """Raise KeyboardInterrupt, and ignore further signals.

    Ctrl-C comes twice: from the terminal, and from the process that started the node.
    """
    _on_signals(lambda *_: None)
    raise KeyboardInterrupt
