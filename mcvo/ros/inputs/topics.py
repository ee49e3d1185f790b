"""The ROS graph's topics as a `TopicSource`, from which sensors are chosen."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from rclpy.exceptions import NameValidationException
from rclpy.node import Node
from rclpy.validate_full_topic_name import validate_full_topic_name

from mcvo.errors import InputError
from mcvo.formats.bags import Topic
from mcvo.formats.bags.names import IMAGES, without_transport
from mcvo.formats.text.ordering import natural_order
from mcvo.ros import NODES, in_vehicle_namespace, vehicle_namespace


class LiveTopics:
    """A snapshot of the topics that have a publisher and are this vehicle's inputs.

    Nodes in /uav1/mcvo or /uav1 see only what lies under /uav1. Others see the whole graph, less
    the namespaces in which other vehicles' nodes run.
    """

    path = "the ROS graph"

    def __init__(
        self, node: Node, expected: Iterable[str] = (), is_one_of_many: bool = True
    ) -> None:
        """List the topics. A remapped `expected` topic is listed under its old name too.

        Unless the vehicle `is_one_of_many`, all topics count if its namespace has no images.
        """
        self.vehicle = vehicle_namespace(node.get_namespace())
        """The namespace of the inputs."""
        published = [topic for topic in _published(node) if not _is_output(node, topic)]
        has_own = any(
            topic.name.startswith(f"{self.vehicle}/") and topic.kind.rpartition("/")[2] in IMAGES
            for topic in published
        )
        if not (is_one_of_many or has_own):
            self.vehicle = ""
        present = node.get_node_names_and_namespaces()
        vehicles = {vehicle_namespace(namespace) for name, namespace in present if name in NODES}
        vehicles -= {vehicle_namespace(node.get_namespace())}
        others = tuple(f"{v}/" for v in vehicles if v.startswith(f"{self.vehicle}/"))
        self.counts = Counter(
            topic
            for topic in published
            if topic.name.startswith(f"{self.vehicle}/") and not topic.name.startswith(others)
        )
        for name in map(self.resolve, expected):
            for form in (name, f"/{without_transport(name)}/compressed"):
                for publisher in node.get_publishers_info_by_topic(form):
                    self.counts[Topic(form, publisher.topic_type)] = 1

    def resolve(self, name: str) -> str:
        """Return a topic of the rig file or the settings in this vehicle's namespace."""
        return in_vehicle_namespace(self.vehicle, name)

    def topics(self, *kinds: str) -> list[Topic]:
        """Return the topics of some message types (named without package), in natural order."""
        found = (topic for topic in self.counts if topic.kind.rpartition("/")[2] in kinds)
        return sorted(found, key=lambda topic: natural_order(topic.name))

    def messages(self, topic: Topic) -> Iterator[Any]:
        """Yield nothing, since a node cannot wait for messages."""
        return iter(())


def _published(node: Node) -> Iterator[Topic]:
    for name, kinds in node.get_topic_names_and_types():
        if len(kinds) > 1:
            publishers = node.get_publishers_info_by_topic(name)
            yield from {Topic(name, publisher.topic_type) for publisher in publishers}
        elif node.count_publishers(name):
            yield Topic(name, kinds[0])


def _is_output(node: Node, topic: Topic) -> bool:
    """Return whether an mcvo node publishes a topic. In /uav1, outputs lie beside the inputs."""
    if not topic.name.startswith(f"{node.get_namespace()}/"):
        return False
    return any(p.node_name in NODES for p in node.get_publishers_info_by_topic(topic.name))


def absolute_topic(topic: str) -> str:
    """Return a topic name with its leading slash. Raise InputError if it is invalid."""
    name = f"/{topic.strip().strip('/')}"
    try:
        validate_full_topic_name(name)
    except NameValidationException:
        raise InputError(f"{topic!r} is no topic name; use letters, digits, _ and /") from None
    return name
