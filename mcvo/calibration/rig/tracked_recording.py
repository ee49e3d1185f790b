"""A recording reduced to tracks, without using the poses of the groups relative to each other."""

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
"""Pixels. A narrower gate would keep only matches that agree with the calibration under test."""
_KEYFRAME_PARALLAX = np.radians(3)
"""Radians. The parallax (upper quartile) since the last keyframe that makes a new one."""
_KEYFRAME_ROTATION = np.radians(12)
"""Radians. The rotation since the last keyframe that makes a new one."""
_KEYFRAME_NEW_TRACKS = 0.35
"""The share of tracks that are new since the last keyframe which makes a new one."""
_SAMPLES = 6
"""The number of frame sets on which the stereo pairs are checked."""
_SAMPLE_EVERY = 8
"""Frame sets between those samples, so that they show different views."""


@dataclass
class TrackedRecording:
    """Everything that was measured, on the clock that the rig's time shifts lead to."""

    sets: list[TrackedSet] = field(default_factory=list)
    imu: list[ImuSample] = field(default_factory=list)
    gnss: list[GnssPose | GnssFix] = field(default_factory=list)

    def add(self, measurement: TrackedSet | ImuSample | GnssPose | GnssFix) -> None:
        """Append a measurement to the list of its kind."""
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
        """Return the indices of the sets that are `wanted`, or that differ enough from the last.

        A set in which a camera has just dropped an image is chosen only if it is wanted.
        """
        chosen = [0]
        for index, now in enumerate(self.sets[1:], 1):
            is_complete = np.all(now.present >= self.sets[index - 1].present)
            if index in wanted or (is_complete and _view_change(self.sets[chosen[-1]], now) >= 1):
                chosen.append(index)
        return np.array(chosen)


def sample_sets(rig: Rig, measurements: Iterable[Measurement], config: Config) -> list[FrameSet]:
    """Return a few frame sets from the first seconds."""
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
    recording = TrackedRecording()
    for frame_set in _frame_sets(layout.rig, measurements, config, recording):
        parts = []
        for index, (group, tracker) in enumerate(zip(layout.groups, trackers, strict=True)):
            tracked = tracker.track(
                FrameSet(frame_set.t_ns, tuple(frame_set.images[c] for c in group))
            )
            ids = tracked.tracks.ids * len(trackers) + index
            cameras = np.array(group)
            parts.append(replace(tracked.tracks, ids=ids, cameras=cameras[tracked.tracks.cameras]))
        tracks = Tracks.concatenate(parts)
        present = np.array([image is not None for image in frame_set.images])
        recording.add(TrackedSet(frame_set.t_ns, tracks[np.argsort(tracks.ids)], present))
    return recording


def _frame_sets(
    rig: Rig, measurements: Iterable[Measurement], config: Config, others: TrackedRecording
) -> Iterator[FrameSet]:
    """Yield the frame sets, and add all measurements other than images to `others`."""
    assembler = Assembler(rig, config.capture)
    for measurement in measurements:
        if isinstance(measurement, Frame):
            yield from assembler.add(measurement)
        else:
            others.add(measurement)
    yield from assembler.flush()


def _view_change(before: TrackedSet, now: TrackedSet) -> float:
    """Return the median camera's change of view, as a share of what makes a keyframe."""
    changes = []
    for camera in np.unique(now.tracks.cameras):
        old, new = (np.flatnonzero(each.tracks.cameras == camera) for each in (before, now))
        rows, found = look_up(before.tracks.ids[old], now.tracks.ids[new])
        a = before.tracks.rays[old[rows]]
        b = now.tracks.rays[new[found]]
        changes.append(max((1 - found.mean()) / _KEYFRAME_NEW_TRACKS, _movement(a, b)))
    return float(np.median(changes)) if changes else 0.0


def _movement(a: Floats, b: Floats) -> float:
    """Return the parallax or rotation between rays (N, 3), as a share of what makes a keyframe."""
    if len(a) < 3:
        return 0.0
    R = nearest_rotation(a.T @ b)
    parallax = np.quantile(np.linalg.norm(a - b @ R.T, axis=1), 0.75)
    return float(max(parallax / _KEYFRAME_PARALLAX, angle(R) / _KEYFRAME_ROTATION))
