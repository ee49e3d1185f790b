"""The graph's topics as an `Offer` for the choice of sensors."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.validate_full_topic_name import validate_full_topic_name

from mcvo.errors import InputError
from mcvo.formats.bags import Topic
from mcvo.formats.bags.names import without_transport
from mcvo.formats.text import natural_order


class LiveTopics:
    """Those that have a publisher at one moment, less the nodes' own."""

    path = "the ROS graph"

    def __init__(self, node: Node, expected: Iterable[str] = ()) -> None:
        """An `expected` topic that is remapped is listed under its old name too."""
        own = f"{node.get_namespace()}/"
        self.counts = Counter(
            Topic(name, kind)
            for name, kinds in node.get_topic_names_and_types()
            if not name.startswith(own) and node.count_publishers(name)
            for kind in kinds
            if len(kinds) == 1
            or any(p.topic_type == kind for p in node.get_publishers_info_by_topic(name))
        )
        for name in expected:
            for form in (name, f"/{without_transport(name)}/compressed"):
                for publisher in node.get_publishers_info_by_topic(form):
                    self.counts[Topic(form, publisher.topic_type)] = 1

    def topics(self, *kinds: str) -> list[Topic]:
        """Those of some message types, named without their package, in natural order."""
        found = (topic for topic in self.counts if topic.kind.rpartition("/")[2] in kinds)
        return sorted(found, key=lambda topic: natural_order(topic.name))

    def messages(self, topic: Topic) -> Iterator[Any]:
        """None: a node cannot wait for them."""
        return iter(())


def absolute_topic(topic: str) -> str:
    """A topic of a rig file or a setting, with its leading slash. InputError if it is none."""
    name = f"/{topic.strip().strip('/')}"
    try:
        validate_full_topic_name(name)
    except NameValidationException:
        raise InputError(f"{topic!r} is no topic name; use letters, digits, _ and /") from None
    return name
