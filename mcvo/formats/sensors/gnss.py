"""Choose the GNSS topic."""

import re
from itertools import islice

from mcvo.errors import InputError
from mcvo.formats.bags import Topic
from mcvo.formats.bags.names import is_truth_or_output, words
from mcvo.formats.sensors.topic_source import SelectionLog, TopicSource, require_topic

POSES = ("PoseWithCovarianceStamped", "Odometry")
FIXES = ("NavSatFix",)

_GNSS_NAME = re.compile(r"gnss|gps|rtk|navsat|\bins\b")
_ESTIMATE_NAME = re.compile(r"initialpose|goal|amcl|slam|mavros|fmu|filtered|fused|position global")
"""Matches the names of an autopilot's or another estimator's output."""
_EARTH_FRAMES = {"earth", "utm"}
_OTHER_FRAMES = {"odom", "ned", "ecef"}
_SAMPLED_MESSAGES = 50
"""The number of a topic's first messages that are searched for a fix, to rank it."""


def choose_gnss(
    source: TopicSource, pose: str | None, fix: str | None, selection: SelectionLog
) -> Topic | None:
    """Return the topic asked for, or else a GNSS unit's poses or its fixes, never ground truth."""
    if pose and fix:
        raise InputError("give --pose-topic or --gnss-topic, not both")
    poses = [topic for topic in source.topics(*POSES) if _is_of_a_gnss_unit(source, topic)]
    fixes = fix_topics(source)
    chosen = next(iter(poses + fixes), None)
    if pose:
        chosen = require_topic(source, pose, *POSES)
    elif fix:
        chosen = require_topic(source, fix, *FIXES)
    else:
        candidates = poses or [topic for topic in fixes if not _is_estimate(topic)]
        if len(candidates) > 1:
            others = ", ".join(topic.name for topic in candidates[1:])
            selection.warnings.append(
                f"taking {candidates[0].name} for GNSS, and not {others}; "
                "--pose-topic or --gnss-topic chooses"
            )
    if chosen:
        selection.add_selected("GNSS", chosen)
    for topic in source.topics(*POSES, *FIXES):
        if topic == chosen:
            continue
        if is_truth_or_output(topic.name):
            reason = "ground truth, or mcvo's own output"
        elif topic in poses + fixes:
            reason = "one source of GNSS is used; --pose-topic or --gnss-topic chooses"
        else:
            reason = "not known to be a GNSS unit's poses; if they are, name them by --pose-topic"
        selection.add_skipped([topic], reason)
    return chosen


def fix_topics(source: TopicSource) -> list[Topic]:
    """Return the fix topics for automatic selection: first a receiver's own that has a fix."""

    def rank(topic: Topic) -> tuple[bool, bool, bool]:
        statuses = [
            message.status.status for message in islice(source.messages(topic), _SAMPLED_MESSAGES)
        ]
        has_no_fix = max(statuses, default=0) < 0
        return _is_estimate(topic), has_no_fix, not _GNSS_NAME.search(words(topic.name))

    topics = [topic for topic in source.topics(*FIXES) if not is_truth_or_output(topic.name)]
    return sorted(topics, key=rank)


def _is_estimate(topic: Topic) -> bool:
    name = words(topic.name)
    return bool(_ESTIMATE_NAME.search(name)) and "raw" not in name.split()


def _is_of_a_gnss_unit(source: TopicSource, topic: Topic) -> bool:
    """Return whether a topic has a GNSS unit's poses.

    Every estimator calls its frame `map`, so only an Earth frame or the topic's name shows it.
    """
    message = next(source.messages(topic), None)
    if message is None or is_truth_or_output(topic.name) or _is_estimate(topic):
        return False
    frame = words(message.header.frame_id)
    q = message.pose.pose.orientation
    # navsat_transform and its like publish a position alone as a pose.
    no_attitude = not (q.x or q.y or q.z) and not 0 < message.pose.covariance[35] <= 1
    if no_attitude and source.topics(*FIXES):
        return False
    if is_truth_or_output(frame) or _OTHER_FRAMES & set(frame.split()):
        return False
    return bool(_EARTH_FRAMES & set(frame.split()) or _GNSS_NAME.search(words(topic.name)))
