"""Which topic carries GNSS."""

import re
from itertools import islice

from mcvo.errors import InputError
from mcvo.formats.bags import Topic
from mcvo.formats.bags.names import is_truth_or_output, words
from mcvo.formats.sensors.topic_source import SelectionLog, TopicSource, named

POSES = ("PoseWithCovarianceStamped", "Odometry")
FIXES = ("NavSatFix",)

_GNSS_NAME = re.compile(r"gnss|gps|rtk|navsat|\bins\b")
_ESTIMATE_NAME = re.compile(r"initialpose|goal|amcl|slam|mavros|fmu|filtered|fused|position global")
"""Of what an autopilot or another estimator has made of its sensors."""
_EARTH_FRAMES = {"earth", "utm"}
_OTHER_FRAMES = {"odom", "ned", "ecef"}
_LOOKED_AT = 50


def choose_gnss(
    offer: TopicSource, pose: str | None, fix: str | None, remarks: SelectionLog
) -> Topic | None:
    """The topic asked for, or a GNSS unit's poses, or its fixes. Never ground truth."""
    if pose and fix:
        raise InputError("give --pose-topic or --gnss-topic, not both")
    poses = [topic for topic in offer.topics(*POSES) if _is_of_a_gnss_unit(offer, topic)]
    fixes = fix_topics(offer)
    chosen = next(iter(poses + fixes), None)
    if pose or fix:
        chosen = named(offer, pose, *POSES) if pose else named(offer, str(fix), *FIXES)
    elif len(rivals := poses or [topic for topic in fixes if not _is_estimate(topic)]) > 1:
        remarks.warnings.append(
            f"taking {rivals[0].name} for GNSS, and not {', '.join(t.name for t in rivals[1:])}; "
            "--pose-topic or --gnss-topic chooses"
        )
    if chosen:
        remarks.take("GNSS", chosen)
    for topic in offer.topics(*POSES, *FIXES):
        if topic == chosen:
            continue
        if is_truth_or_output(topic.name):
            reason = "ground truth, or mcvo's own output"
        elif topic in poses + fixes:
            reason = "one source of GNSS is used; --pose-topic or --gnss-topic chooses"
        else:
            reason = "not known to be a GNSS unit's poses; if they are, name them by --pose-topic"
        remarks.pass_over([topic], reason)
    return chosen


def fix_topics(offer: TopicSource) -> list[Topic]:
    """Those that may be used without being asked for: first a receiver's own, with a fix."""

    def rank(topic: Topic) -> tuple[bool, bool, bool]:
        statuses = [m.status.status for m in islice(offer.messages(topic), _LOOKED_AT)]
        has_no_fix = max(statuses, default=0) < 0
        return _is_estimate(topic), has_no_fix, not _GNSS_NAME.search(words(topic.name))

    return sorted((t for t in offer.topics(*FIXES) if not is_truth_or_output(t.name)), key=rank)


def _is_estimate(topic: Topic) -> bool:
    name = words(topic.name)
    return bool(_ESTIMATE_NAME.search(name)) and "raw" not in name.split()


def _is_of_a_gnss_unit(offer: TopicSource, topic: Topic) -> bool:
    """Every estimator calls its frame `map`, so only the Earth's frames and the name tell."""
    message = next(offer.messages(topic), None)
    if message is None or is_truth_or_output(topic.name) or _is_estimate(topic):
        return False
    frame = words(message.header.frame_id)
    q = message.pose.pose.orientation
    # navsat_transform and its like publish a position alone as a pose.
    no_attitude = not (q.x or q.y or q.z) and not 0 < message.pose.covariance[35] <= 1
    if no_attitude and offer.topics(*FIXES):
        return False
    if is_truth_or_output(frame) or _OTHER_FRAMES & set(frame.split()):
        return False
    return bool(_EARTH_FRAMES & set(frame.split()) or _GNSS_NAME.search(words(topic.name)))
