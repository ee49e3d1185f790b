"""Rates, drops, jitter and offsets, from stamps alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.checks.findings import Finding, FindingFactory
from mcvo.core.arrays import Floats, Ints
from mcvo.tracking.synchronization import SIMULTANEOUS_NS

_MIN_STAMPS = 5
_STILLS_HZ = 3.0
"""Slower images are separate pictures, which keep no beat."""
_MIN_IMU_HZ = 45.0
_TOLERATED_DROPS = 2
_MAX_DROPPED = 0.03
_MAX_JITTER_MS = 2.0


@dataclass(frozen=True)
class RateStatistics:
    """The regular clock that best explains a sensor's stamps."""

    hz: float
    expected: int
    dropped: int
    longest_gap_s: float
    jitter_ms: float
    """The standard deviation of a stamp."""

    @classmethod
    def of(cls, t_ns: Ints) -> Self:
        """From several rising stamps. Up to half of the samples may be missing."""
        gaps = np.diff(t_ns) / 1e9
        beats = np.rint(gaps / np.median(gaps))
        # Stamps that come in bursts leave long gaps too, but make up for them with tiny ones.
        in_bursts = np.mean(gaps < np.sort(gaps)[:-1].mean() / 3) > 0.1
        beats = np.ones(len(gaps)) if in_bursts else np.maximum(beats, 1)
        period = float(gaps.sum() / beats.sum())
        misses = np.sort(np.abs(gaps - beats * period))[: max(int(0.95 * len(gaps)), 1)]
        jitter_ms = 1e3 * float(np.sqrt(np.mean(misses**2) / 2))
        expected = int(beats.sum()) + 1
        return cls(1 / period, expected, expected - len(t_ns), float(gaps.max()), jitter_ms)


def check_cameras(stamps: Mapping[str, Ints]) -> Iterator[Finding]:
    """Each camera's beat, and how it keeps time with the first of those that sent most."""
    most = max(map(len, stamps.values()))
    leader = max(stamps, key=lambda name: 10 * len(stamps[name]) >= 9 * most)
    lead = stamps[leader]
    for name, t_ns in stamps.items():
        subject = FindingFactory("Rate", name)
        if not len(t_ns):
            yield subject.problem("no image arrived; check its topic or folder, and its cable")
        elif len(t_ns) < _MIN_STAMPS:
            yield subject.note(f"too few images to tell: {len(t_ns)}")
        elif (beat := RateStatistics.of(t_ns)).hz < _STILLS_HZ:
            yield subject.note(f"{beat.hz:.1f} Hz: separate pictures, too far apart to track")
        else:
            yield _rate(subject, t_ns, lead, leader)
            yield from _regularity(name, beat, "images")
    for name, t_ns in stamps.items():
        if name != leader and len(t_ns):
            yield _offset(FindingFactory("Offset", name), t_ns, lead, leader)


def check_imu(t_ns: Ints, images_ns: Ints) -> Iterator[Finding]:
    """The IMU's beat, and whether it is on the cameras' clock at all."""
    subject = FindingFactory("Rate", "IMU")
    if len(t_ns) < _MIN_STAMPS:
        yield subject.problem(f"only {len(t_ns)} samples arrived while the cameras ran")
        return
    beat = RateStatistics.of(t_ns)
    if beat.hz < _MIN_IMU_HZ:
        yield subject.problem(f"{beat.hz:.1f} Hz is too slow to integrate; use 100 Hz or more")
    else:
        yield subject.ok(f"{beat.hz:.1f} Hz")
    yield from _regularity("IMU", beat, "samples")
    if t_ns[0] > images_ns[-1] + 1e9 or t_ns[-1] < images_ns[0] - 1e9:
        yield FindingFactory("Offset", "IMU").problem(
            f"its stamps are {(t_ns[0] - images_ns[0]) / 1e9:+.1f} s from the cameras'; "
            "stamp both from one clock"
        )


def _rate(subject: FindingFactory, t_ns: Ints, lead: Ints, leader: str) -> Finding:
    hz = RateStatistics.of(t_ns).hz
    lead_hz = RateStatistics.of(lead).hz
    differs = abs(hz / lead_hz - 1) > 0.1
    is_triggered = np.quantile(np.abs(_to_nearest(t_ns, lead)), 0.9) <= SIMULTANEOUS_NS
    if differs and is_triggered:
        return subject.problem(
            f"{hz:.1f} Hz, but {leader} runs at {lead_hz:.1f} Hz on the same trigger; check its "
            "exposure time and the load on its link"
        )
    lacking = (np.ptp(lead) - np.ptp(t_ns)) / 1e9
    if lacking > 1 + 2 / hz:
        return subject.problem(
            f"{hz:.1f} Hz, but for {lacking:.1f} s less than {leader}: it starts late or stops"
        )
    if differs:
        return subject.note(f"{hz:.1f} Hz, where {leader} runs at {lead_hz:.1f} Hz")
    return subject.ok(f"{hz:.1f} Hz")


def _regularity(name: str, beat: RateStatistics, items: str) -> Iterator[Finding]:
    drops = FindingFactory("Drops", name)
    jitter = FindingFactory("Jitter", name)
    text = f"{beat.dropped} of {beat.expected} {items} are missing"
    if beat.dropped > max(_TOLERATED_DROPS, _MAX_DROPPED * beat.expected):
        yield drops.problem(
            f"{text}, with gaps of up to {beat.longest_gap_s:.2f} s; check the load on the "
            "link, the disk and the processor"
        )
    else:
        yield drops.note(text) if beat.dropped else drops.ok("none")
    if beat.jitter_ms > _MAX_JITTER_MS:
        yield jitter.problem(
            f"the stamps jitter by {beat.jitter_ms:.1f} ms; use the sensor's own stamps, not the "
            "time of arrival"
        )
    else:
        yield jitter.ok(f"{beat.jitter_ms:.2f} ms")


def _offset(subject: FindingFactory, t_ns: Ints, lead: Ints, leader: str) -> Finding:
    offsets = _to_nearest(t_ns, lead) / 1e6
    size = float(np.median(np.abs(offsets)))
    if size <= SIMULTANEOUS_NS / 1e6:
        return subject.ok(f"{np.median(offsets):+.2f} ms from {leader}")
    steady = np.median(np.abs(offsets - np.median(offsets))) < size / 4
    figure = f"{np.median(offsets):+.1f}" if steady else f"a varying {size:.1f}"
    text = f"its stamps are {figure} ms from those of {leader}"
    if len(lead) > 1 and size * 1e6 <= np.median(np.diff(lead)):
        return subject.note(f"{text}; each image is used at its own time")
    return subject.problem(
        f"{text}; stamp all cameras from one clock, or correct them with timeshift_cam_imu"
    )


def _to_nearest(t_ns: Ints, others: Ints) -> Floats:
    """How far each stamp is after the nearest of the others."""
    after = np.searchsorted(others, t_ns)
    both = t_ns[:, None] - others[np.clip(after[:, None] - [0, 1], 0, len(others) - 1)]
    return np.asarray(both[np.arange(len(both)), np.abs(both).argmin(axis=1)], float)
