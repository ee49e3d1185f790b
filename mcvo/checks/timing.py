"""Rates, drops, jitter and offsets, from stamps alone."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from mcvo.checks.findings import Finding, FindingFactory
from mcvo.core.arrays import Floats, Ints
from mcvo.tracking.synchronization import SIMULTANEOUS_NS

_MIN_STAMPS = 5
"""The fewest stamps from which a rate and its jitter are estimated."""
_STILLS_HZ = 3.0
"""Hertz. Slower images are separate pictures, of which no regular rate is expected."""
_MIN_IMU_HZ = 45.0
"""Hertz. A slower IMU cannot be integrated; the limit leaves a margin under 50 Hz."""
_TOLERATED_DROPS = 2
"""The number of missing samples that is never a problem, however short the recording."""
_MAX_DROPPED = 0.03
"""The share of missing samples past which they are a problem."""
_MAX_JITTER_MS = 2.0
"""Milliseconds. More jitter suggests stamps from the time of arrival, not from the sensor."""


@dataclass(frozen=True)
class RateStatistics:
    """The regular clock that best explains a sensor's stamps."""

    hz: float
    expected: int
    dropped: int
    longest_gap_s: float
    jitter_ms: float
    """The standard deviation of a stamp, in milliseconds."""

    @classmethod
    def of(cls, t_ns: Ints) -> Self:
        """Estimate from several ascending stamps. Up to half of the samples may be missing."""
        gaps = np.diff(t_ns) / 1e9
        periods = np.rint(gaps / np.median(gaps))
        # Stamps that come in bursts leave long gaps too, but make up for them with tiny ones.
        in_bursts = np.mean(gaps < np.sort(gaps)[:-1].mean() / 3) > 0.1
        periods = np.ones(len(gaps)) if in_bursts else np.maximum(periods, 1)
        period = float(gaps.sum() / periods.sum())
        residuals = np.sort(np.abs(gaps - periods * period))[: max(int(0.95 * len(gaps)), 1)]
        jitter_ms = 1e3 * float(np.sqrt(np.mean(residuals**2) / 2))
        expected = int(periods.sum()) + 1
        return cls(
            hz=1 / period,
            expected=expected,
            dropped=expected - len(t_ns),
            longest_gap_s=float(gaps.max()),
            jitter_ms=jitter_ms,
        )


def check_cameras(stamps: Mapping[str, Ints]) -> Iterator[Finding]:
    """Check each camera's rate, and its offset from the first of those that sent the most."""
    most = max(map(len, stamps.values()))
    reference = max(stamps, key=lambda name: 10 * len(stamps[name]) >= 9 * most)
    reference_ns = stamps[reference]
    for name, t_ns in stamps.items():
        report = FindingFactory("Rate", name)
        if not len(t_ns):
            yield report.problem("no image arrived; check its topic or folder, and its cable")
        elif len(t_ns) < _MIN_STAMPS:
            yield report.note(f"too few images to tell: {len(t_ns)}")
        else:
            rate = RateStatistics.of(t_ns)
            if rate.hz < _STILLS_HZ:
                yield report.note(f"{rate.hz:.1f} Hz: separate pictures, too far apart to track")
            else:
                yield _check_rate(report, t_ns, reference_ns, reference)
                yield from _check_regularity(name, rate, "images")
    for name, t_ns in stamps.items():
        if name != reference and len(t_ns):
            yield _check_offset(FindingFactory("Offset", name), t_ns, reference_ns, reference)


def check_imu(t_ns: Ints, images_ns: Ints) -> Iterator[Finding]:
    """Check the IMU's rate, and whether it is on the cameras' clock at all."""
    report = FindingFactory("Rate", "IMU")
    if len(t_ns) < _MIN_STAMPS:
        yield report.problem(f"only {len(t_ns)} samples arrived while the cameras ran")
        return
    rate = RateStatistics.of(t_ns)
    if rate.hz < _MIN_IMU_HZ:
        yield report.problem(f"{rate.hz:.1f} Hz is too slow to integrate; use 100 Hz or more")
    else:
        yield report.ok(f"{rate.hz:.1f} Hz")
    yield from _check_regularity("IMU", rate, "samples")
    if t_ns[0] > images_ns[-1] + 1e9 or t_ns[-1] < images_ns[0] - 1e9:
        yield FindingFactory("Offset", "IMU").problem(
            f"its stamps are {(t_ns[0] - images_ns[0]) / 1e9:+.1f} s from the cameras'; "
            "stamp both from one clock"
        )


def _check_rate(report: FindingFactory, t_ns: Ints, reference_ns: Ints, reference: str) -> Finding:
    hz = RateStatistics.of(t_ns).hz
    reference_hz = RateStatistics.of(reference_ns).hz
    differs = abs(hz / reference_hz - 1) > 0.1
    is_triggered = np.quantile(np.abs(_to_nearest(t_ns, reference_ns)), 0.9) <= SIMULTANEOUS_NS
    if differs and is_triggered:
        return report.problem(
            f"{hz:.1f} Hz, but {reference} runs at {reference_hz:.1f} Hz on the same "
            "trigger; check its exposure time and the load on its link"
        )
    missing_s = (np.ptp(reference_ns) - np.ptp(t_ns)) / 1e9
    if missing_s > 1 + 2 / hz:
        return report.problem(
            f"{hz:.1f} Hz, but for {missing_s:.1f} s less than {reference}: it starts late or stops"
        )
    if differs:
        return report.note(f"{hz:.1f} Hz, where {reference} runs at {reference_hz:.1f} Hz")
    return report.ok(f"{hz:.1f} Hz")


def _check_regularity(name: str, rate: RateStatistics, items: str) -> Iterator[Finding]:
    drops = FindingFactory("Drops", name)
    jitter = FindingFactory("Jitter", name)
    text = f"{rate.dropped} of {rate.expected} {items} are missing"
    if rate.dropped > max(_TOLERATED_DROPS, _MAX_DROPPED * rate.expected):
        yield drops.problem(
            f"{text}, with gaps of up to {rate.longest_gap_s:.2f} s; check the load on the "
            "link, the disk and the processor"
        )
    elif rate.dropped:
        yield drops.note(text)
    else:
        yield drops.ok("none")
    if rate.jitter_ms > _MAX_JITTER_MS:
        yield jitter.problem(
            f"the stamps jitter by {rate.jitter_ms:.1f} ms; use the sensor's own stamps, not the "
            "time of arrival"
        )
    else:
        yield jitter.ok(f"{rate.jitter_ms:.2f} ms")


def _check_offset(
    report: FindingFactory, t_ns: Ints, reference_ns: Ints, reference: str
) -> Finding:
    offsets = _to_nearest(t_ns, reference_ns) / 1e6
    size = float(np.median(np.abs(offsets)))
    if size <= SIMULTANEOUS_NS / 1e6:
        return report.ok(f"{np.median(offsets):+.2f} ms from {reference}")
    steady = np.median(np.abs(offsets - np.median(offsets))) < size / 4
    figure = f"{np.median(offsets):+.1f}" if steady else f"a varying {size:.1f}"
    text = f"its stamps are {figure} ms from those of {reference}"
    if len(reference_ns) > 1 and size * 1e6 <= np.median(np.diff(reference_ns)):
        return report.note(f"{text}; each image is used at its own time")
    return report.problem(
        f"{text}; stamp all cameras from one clock, or correct them with timeshift_cam_imu"
    )


def _to_nearest(t_ns: Ints, others: Ints) -> Floats:
    """Return the nanoseconds by which each stamp follows the nearest of `others`."""
    after = np.searchsorted(others, t_ns)
    both = t_ns[:, None] - others[np.clip(after[:, None] - [0, 1], 0, len(others) - 1)]
    return np.asarray(both[np.arange(len(both)), np.abs(both).argmin(axis=1)], float)
