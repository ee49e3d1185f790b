"""Subscriptions that are polled, and do not wake the executor.

rclpy's executor costs far more per message than taking one does. So a node wakes for its main
input alone, and then takes what has queued up on its other topics.
"""

from collections.abc import Iterator
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.subscription import Subscription


class GatedCallbackGroup(ReentrantCallbackGroup):  # type: ignore[misc]
    """A callback group that the executor serves only while it is switched on."""

    def __init__(self, on: bool) -> None:
        super().__init__()
        self.on = on

    def can_execute(self, entity: object) -> bool:
        return self.on


def take_queued(subscription: Subscription) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield the queued messages with rclpy's information on each; at most the queue's depth."""
    for _ in range(subscription.qos_profile.depth):
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
        if taken is None:
            return
        yield taken
