"""A recording boiled down to tracks, with no use made of how the groups of cameras are placed."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from mcvo.calibration.rig.layout import RigLayout
from mcvo.capture import Assembler
from mcvo.config import Config
from mcvo.core.arrays import Floats, Ints, look_up
from mcvo.geometry.poses import angle, nearest_rotation
from mcvo.measurements import Frame, FrameSet, GnssFix, GnssPose, ImuSample, Measurement
from mcvo.messages import TrackedSet, Tracks
from mcvo.rig import Rig
from mcvo.tracking import Tracker

_EPIPOLAR_SIGMA_PX = 1.0
"""A narrower gate would keep just the matches that agree with the calibration in doubt."""
_PARALLAX = np.radians(3)
_TURN = np.radians(12)
_NEW_TRACKS = 0.35
"""Any of these makes a keyframe."""
_SAMPLES = 6
_SAMPLE_EVERY = 8


@dataclass
class TrackedRecording:
    """Everything that was measured, on the clock that the rig's time shifts lead to."""

    sets: list[TrackedSet] = field(default_factory=list)
    imu: list[ImuSample] = field(default_factory=list)
    gnss: list[GnssPose | GnssFix] = field(default_factory=list)

    def add(self, measurement: TrackedSet | ImuSample | GnssPose | GnssFix) -> None:
        """Keep a measurement."""
        if isinstance(measurement, TrackedSet):
            self.sets.append(measurement)
        elif isinstance(measurement, ImuSample):
            self.imu.append(measurement)
        else:
            self.gnss.append(measurement)

    @property
    def t_ns(self) -> Ints:
        """The times of the frame sets."""
        return np.array([tracked.t_ns for tracked in self.sets], np.int64)

    def keyframes(self, wanted: Collection[int] = ()) -> Ints:
        """The sets that are `wanted` or differ enough, if no camera has just dropped an image."""
        chosen = [0]
        for index, now in enumerate(self.sets[1:], 1):
            whole = np.all(now.present >= self.sets[index - 1].present)
            if index in wanted or (whole and _novelty(self.sets[chosen[-1]], now) >= 1):
                chosen.append(index)
        return np.array(chosen)


def sample_sets(rig: Rig, measurements: Iterable[Measurement], config: Config) -> list[FrameSet]:
    """A few frame sets from the first seconds."""
    samples = []
    for index, frame_set in enumerate(_frame_sets(rig, measurements, config, TrackedRecording())):
        if index % _SAMPLE_EVERY == 0:
            samples.append(frame_set)
        if len(samples) == _SAMPLES:
            break
    return samples


def track(
    layout: RigLayout, measurements: Iterable[Measurement], config: Config
) -> TrackedRecording:
    """Track each group of cameras by itself. The gyroscope is left out, as its axes may be off."""
    sigma = max(config.tracking.epipolar_sigma_px, _EPIPOLAR_SIGMA_PX)
    tracking = config.tracking.model_copy(update={"epipolar_sigma_px": sigma})
    config = config.model_copy(update={"tracking": tracking})
    trackers = [Tracker(layout.rig_of(group), config) for group in layout.groups]
    footage = TrackedRecording()
    for frame_set in _frame_sets(layout.rig, measurements, config, footage):
        parts = []
        for index, (group, tracker) in enumerate(zip(layout.groups, trackers, strict=True)):
            own = tracker.track(FrameSet(frame_set.t_ns, tuple(frame_set.images[c] for c in group)))
            ids = own.tracks.ids * len(trackers) + index
            cameras = np.array(group)
            parts.append(replace(own.tracks, ids=ids, cameras=cameras[own.tracks.cameras]))
        tracks = Tracks.concatenate(parts)
        present = np.array([image is not None for image in frame_set.images])
        footage.add(TrackedSet(frame_set.t_ns, tracks[np.argsort(tracks.ids)], present))
    return footage


def _frame_sets(
    rig: Rig, measurements: Iterable[Measurement], config: Config, others: TrackedRecording
) -> Iterator[FrameSet]:
    assembler = Assembler(rig, config.capture)
    for measurement in measurements:
        if isinstance(measurement, Frame):
            yield from assembler.add(measurement)
        else:
            others.add(measurement)
    yield from assembler.flush()


def _novelty(before: TrackedSet, now: TrackedSet) -> float:
    """How much the view has changed, as a share of what makes a keyframe."""
    changes = []
    for camera in np.unique(now.tracks.cameras):
        old, new = (np.flatnonzero(each.tracks.cameras == camera) for each in (before, now))
        rows, found = look_up(before.tracks.ids[old], now.tracks.ids[new])
        a = before.tracks.rays[old[rows]]
        b = now.tracks.rays[new[found]]
        changes.append(max((1 - found.mean()) / _NEW_TRACKS, _movement(a, b)))
    return float(np.median(changes)) if changes else 0.0


def _movement(a: Floats, b: Floats) -> float:
    if len(a) < 3:
        return 0.0
    R = nearest_rotation(a.T @ b)
    parallax = np.quantile(np.linalg.norm(a - b @ R.T, axis=1), 0.75)
    return float(max(parallax / _PARALLAX, angle(R) / _TURN))
