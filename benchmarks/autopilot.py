"""What an autopilot gets on rendered flights: the rate, and the local error beside its sigma."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import typer

from benchmarks.common import differences, hardware, print_table
from benchmarks.contract import Odometry
from mcvo.autopilot.feed import OdometryFeed
from mcvo.backend import Backend
from mcvo.config import Config
from mcvo.core.arrays import Floats
from mcvo.geometry.poses import inverse
from mcvo.measurements import Frame, ImuSample
from mcvo.messages import Estimate, TrackedSet
from mcvo.pipeline import Pipeline
from mcvo.resection import Resection
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.scenario import Faults, Outage

_LATENCY_NS = 30_000_000
"""Nanoseconds from an exposure until its tracks reach resection."""
_TIMER_NS = 6_250_000
"""The period of the node's prediction timer in nanoseconds: a quarter of that of 40 Hz."""
CASES: dict[str, dict[str, object]] = {
    "Undisturbed": {},
    "Blind for 2 s": {"faults": Faults(blind=(Outage(start=6, duration=2),))},
    "Blind for 5 s": {"faults": Faults(blind=(Outage(start=6, duration=5),))},
    "No IMU": {"imu": None},
    "No IMU, blind for 5 s": {"imu": None, "faults": Faults(blind=(Outage(start=6, duration=5),))},
}


def sent_estimates(
    flight: Flight, measurements: Iterable[TrackedSet | ImuSample]
) -> list[Estimate]:
    """Return the estimates that the resection node would send, if frame sets come 30 ms late."""
    config = Config()
    resection = Resection(flight.rig, config)
    backend = Backend(flight.rig, config)
    feed = OdometryFeed(config.ros.autopilot_hz)
    events: list[tuple[int, TrackedSet | ImuSample | None]] = [
        (m.t_ns + (_LATENCY_NS if isinstance(m, TrackedSet) else 0), m) for m in measurements
    ]
    events += [(t_ns, None) for t_ns in range(events[0][0], events[-1][0], _TIMER_NS)]
    sent = []
    for now_ns, event in sorted(events, key=lambda pair: pair[0]):
        if isinstance(event, ImuSample):
            resection.add_imu(event)
            backend.add_imu(event)
            estimate = resection.extrapolate(event.t_ns) if feed.is_due(event.t_ns) else None
            if estimate:
                sent.append(feed.add(estimate))
        elif event:
            resected = resection.locate(event)
            sent.append(feed.add_measured(resected.estimate, now_ns))
            for update in backend.add(resected.estimate, resected.keyframe):
                resection.apply(update)
        else:
            sent.append(feed.predict(now_ns))
    return [estimate for estimate in sent if estimate]


@dataclass(frozen=True)
class LocalErrors:
    """The errors of N estimates' motion over the last second, or since the last pose jump."""

    odometry: Odometry
    errors: Floats
    """(N, 6) Rotation in radians, then translation in metres."""
    sigmas: Floats

    @classmethod
    def of(cls, flight: Flight, sent: list[Estimate]) -> "LocalErrors":
        """Compare the result of `sent_estimates` with the flight's truth."""
        odometry = Odometry.of(flight, sent)
        jumps = np.array([estimate.jumps for estimate in sent])
        first = np.searchsorted(odometry.seconds, odometry.seconds - 1.001)
        first = np.maximum(first, np.searchsorted(jumps, jumps))
        motions = inverse(odometry.poses[first]) @ odometry.poses
        true_motions = inverse(odometry.truth[first]) @ odometry.truth
        return cls(odometry, differences(true_motions, motions), odometry.sigmas())

    @property
    def ratios(self) -> Floats:
        """(N,) The largest error of any axis, in standard deviations."""
        return np.asarray((np.abs(self.errors) / self.sigmas).max(axis=1))

    @property
    def twist_ratios(self) -> Floats:
        """(N,) The largest error of the twist on any axis, in standard deviations."""
        odometry = self.odometry
        errors = odometry.true_twists - [estimate.twist for estimate in odometry.estimates]
        return np.asarray((np.abs(errors) / odometry.sigmas("twist_covariance")).max(axis=1))

    @property
    def rate_hz(self) -> float:
        """The mean rate of the estimates, not counting pauses."""
        periods = np.diff(self.odometry.seconds)
        return float(1 / periods[periods < 0.5].mean())


def _tracks_and_imu(flight: Flight, frames: list[Frame]) -> list[TrackedSet | ImuSample]:
    """Return the tracks that the whole pipeline makes of the images, and the IMU samples."""
    pipeline = Pipeline(flight.rig)
    measurements: list[TrackedSet | ImuSample] = []
    pipeline.callbacks.append(lambda _, tracked: measurements.append(tracked))
    for measurement in flight.replay(frames):
        pipeline.add(measurement)
        if isinstance(measurement, ImuSample):
            measurements.append(measurement)
    return measurements


def main(seed: Annotated[int, typer.Option(help="Draws the gusts and the noise.")] = 0) -> None:
    """Fly 14 s of the lap with the four fisheyes at 10 Hz, once for each case."""
    scenario = Scenario(duration=14, seed=seed)
    frames = list(Flight(scenario).frames())
    rows = []
    for name, options in CASES.items():
        flight = Flight(scenario.but(**options))
        sent = sent_estimates(flight, _tracks_and_imu(flight, frames))
        local = LocalErrors.of(flight, sent)
        settled = local.odometry.seconds > 2
        errors_cm = 100 * np.linalg.norm(local.errors[settled, 3:], axis=1)
        sigmas_cm = 100 * np.linalg.norm(local.sigmas[settled, 3:], axis=1)
        rows.append(
            (
                name,
                f"{local.rate_hz:.1f}",
                f"{np.diff(local.odometry.seconds).max():.2f}",
                sent[-1].jumps - 1,
                f"{np.median(errors_cm):.1f} ({errors_cm.max():.1f})",
                f"{np.median(sigmas_cm):.1f} ({sigmas_cm.max():.1f})",
                f"{sigmas_cm[-1]:.1f}",
                f"{local.ratios.max():.1f}",
                f"{local.twist_ratios.max():.1f}",
            )
        )
    header = ("Flight", "Hz", "Longest pause (s)", "Resets", "Error (cm)", "Sigma (cm)")
    print_table((*header, "At the end", "Worst in sigmas", "Of the twist"), rows)
    print(hardware())


if __name__ == "__main__":
    typer.run(main)
