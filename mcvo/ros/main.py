"""The life of a node's process."""

import signal
import sys
from contextlib import suppress
from importlib import import_module

from mcvo.errors import InputError
from mcvo.ros import NAMESPACE, NODES, environment

BAD_INPUT = 2
"""The exit status after a mistake that starting again would not cure."""


def main(name: str) -> None:
    """Run one of `NODES` until SIGINT or SIGTERM."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        if name not in NODES:
            raise InputError(f"no such node; there are {', '.join(NODES)}")
        environment.prepare()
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
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda received, _: signals.append(received))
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
