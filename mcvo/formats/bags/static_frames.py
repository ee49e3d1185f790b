"""The frames of a bag that do not move against each other."""

import logging
from typing import Any

import numpy as np

from mcvo.core.arrays import Pose
from mcvo.errors import InputError
from mcvo.formats.bags.bag import Bag
from mcvo.formats.bags.storage import Topic
from mcvo.formats.ros_messages import rigid_motion
from mcvo.geometry.poses import inverse

_WATCHED_NS = 10 * 10**9
"""A link on /tf is static if it does not change in so long."""


class StaticFrames:
    """The tree of /tf_static, and of the links that drivers repeat unchanged on /tf."""

    def __init__(self, bag: Bag) -> None:
        self._bag = bag
        self._parents: dict[str, tuple[str, Pose]] = {}
        topics = bag.topics("TFMessage")
        self._unread = [topic for topic in topics if not topic.name.endswith("tf_static")]
        for topic in topics:
            for message in () if topic in self._unread else bag.messages(topic):
                self._parents |= self._links(topic, message)

    def pose(self, target: str, source: str) -> Pose | None:
        """`T_target_source`, or None if the two frames are not linked."""
        root, T_root_target = self._rooted(target)
        other, T_root_source = self._rooted(source)
        if root and root == other:
            return inverse(T_root_target) @ T_root_source
        if not self._unread:
            return None
        self._parents = self._unchanged(self._unread.pop()) | self._parents
        return self.pose(target, source)

    def _unchanged(self, topic: Topic) -> dict[str, tuple[str, Pose]]:
        links: dict[str, tuple[str, Pose]] = {}
        moving = set[str]()
        first_ns = None
        for record in self._bag.records([topic]):
            first_ns = record.t_ns if first_ns is None else first_ns
            if record.t_ns - first_ns > _WATCHED_NS:
                break
            try:
                message = self._bag.message(record)
            except InputError:
                continue
            for child, (parent, T) in self._links(topic, message).items():
                first_parent, T_first = links.setdefault(child, (parent, T))
                if parent != first_parent or np.abs(T - T_first).max() > 1e-6:
                    moving.add(child)
        return {child: link for child, link in links.items() if child not in moving}

    def _links(self, topic: Topic, message: Any) -> dict[str, tuple[str, Pose]]:
        """By child frame, the parent and the pose in it."""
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

    def _rooted(self, frame: str) -> tuple[str, Pose]:
        frame = frame.strip("/")
        T = np.eye(4)
        seen = set[str]()
        while frame in self._parents and frame not in seen:
            seen.add(frame)
            frame, T_parent_child = self._parents[frame]
            T = T_parent_child @ T
        return frame, T
