"""The static transforms between the tf frames of a bag."""

import logging
from typing import Any

import numpy as np

from mcvo.core.arrays import Pose
from mcvo.errors import InputError
from mcvo.formats.bags.bag import Bag
from mcvo.formats.bags.storage import Topic
from mcvo.formats.ros_messages import rigid_motion
from mcvo.geometry.poses import inverse

_STATIC_SPAN_NS = 10 * 10**9
"""A link on /tf counts as static if it is constant for this many nanoseconds at the start."""
_STATIC_TOLERANCE = 1e-6
"""The largest change of an element of a static link's matrix, which allows for rounding."""


class StaticFrames:
    """The tree of /tf_static, and of the links that drivers repeat unchanged on /tf."""

    def __init__(self, bag: Bag) -> None:
        self._bag = bag
        self._parents: dict[str, tuple[str, Pose]] = {}
        topics = bag.topics("TFMessage")
        self._unread = [topic for topic in topics if not topic.name.endswith("tf_static")]
        for topic in topics:
            if topic in self._unread:
                continue
            for message in bag.messages(topic):
                self._parents |= self._links(topic, message)

    def pose(self, target: str, source: str) -> Pose | None:
        """Return `T_target_source`, or None if the two frames are not linked."""
        root, T_root_target = self._pose_in_root(target)
        source_root, T_root_source = self._pose_in_root(source)
        if root and root == source_root:
            return inverse(T_root_target) @ T_root_source
        if not self._unread:
            return None
        topic = self._unread.pop()
        self._parents = self._constant_links(topic) | self._parents
        return self.pose(target, source)

    def _constant_links(self, topic: Topic) -> dict[str, tuple[str, Pose]]:
        """Return the links on a /tf topic that are constant at the start of the bag."""
        links: dict[str, tuple[str, Pose]] = {}
        moving = set[str]()
        first_ns = None
        for record in self._bag.records([topic]):
            if first_ns is None:
                first_ns = record.t_ns
            if record.t_ns - first_ns > _STATIC_SPAN_NS:
                break
            try:
                message = self._bag.message(record)
            except InputError:
                continue
            for child, (parent, T) in self._links(topic, message).items():
                first_parent, T_first = links.setdefault(child, (parent, T))
                if parent != first_parent or np.abs(T - T_first).max() > _STATIC_TOLERANCE:
                    moving.add(child)
        return {child: link for child, link in links.items() if child not in moving}

    def _links(self, topic: Topic, message: Any) -> dict[str, tuple[str, Pose]]:
        """Return the parent and `T_parent_child` of each child frame in a TFMessage."""
        links = {}
        for link in message.transforms:
            try:
                T = rigid_motion(link.transform.translation, link.transform.rotation)
            except InputError as error:
                if topic.name.endswith("tf_static"):
                    where = f"{self._bag.path}: {topic.name}"
                    logging.getLogger("mcvo").warning(
                        f"{where}: leaving out {link.child_frame_id}: {error}"
                    )
            else:
                links[link.child_frame_id.strip("/")] = link.header.frame_id.strip("/"), T
        return links

    def _pose_in_root(self, frame: str) -> tuple[str, Pose]:
        """Return the root of a frame's tree, and `T_root_frame`."""
        frame = frame.strip("/")
        T = np.eye(4)
        visited = set[str]()
        while frame in self._parents and frame not in visited:
            visited.add(frame)
            frame, T_parent_child = self._parents[frame]
            T = T_parent_child @ T
        return frame, T
