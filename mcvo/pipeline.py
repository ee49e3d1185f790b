"""The whole estimator in one process. Start reading here.

Each image passes through four stages, which exchange the dataclasses of `mcvo.measurements` and
`mcvo.messages`:

    Stage      Input               Output      Job
    capture    Frame               FrameSet    Group the cameras' images by time.
    tracking   FrameSet            TrackedSet  Track corners, and match them across stereo pairs.
    resection  TrackedSet          Resected    Estimate the pose, and select keyframes.
    backend    Estimate, Keyframe  MapUpdate   Adjust a sliding window, close loops, fuse GNSS.

Results also flow back: the backend's map and calibration to resection, and resection's outliers
and calibration to tracking. IMU samples go to the last three stages, and GNSS to the backend.
`mcvo.ros` runs the same stages as separate nodes.
"""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mcvo.backend import Backend
from mcvo.backend.inputs import MAX_READINGS, BackendInput, SensorMeasurement
from mcvo.capture import Assembler
from mcvo.capture.stamp_filter import StampFilter
from mcvo.config import Config
from mcvo.measurements import Frame, FrameSet, GnssFix, GnssPose, ImuSample, Measurement
from mcvo.messages import Estimate, Resected, TrackedSet
from mcvo.resection import Resection
from mcvo.result import Result, SavedMap, Snapshot
from mcvo.rig import Rig
from mcvo.tracking import Tracker
from mcvo.warmup import warm_up

_MAX_SNAPSHOTS = 3
"""Frame sets kept for the report. Few, because each holds all cameras' images."""


class Pipeline:
    """Run the four stages in sequence. The same input always gives the same output.

    Call `add` with each measurement in order of arrival, and then `finish` once.
    """

    def __init__(
        self, rig: Rig, config: Config | None = None, saved: SavedMap | None = None
    ) -> None:
        """Build the stages, and compile the kernels or load them from the cache.

        `config` defaults to `Config()`. `saved` is the map of an earlier flight to localize in.
        """
        config = config or Config()
        self._config = config

        self._capture = Assembler(rig, config.capture)
        self._track_filter = StampFilter[TrackedSet]()
        """Checks the stamps of external tracks, which bypass capture."""
        self._tracker = Tracker(rig, config)
        self._resection = Resection(rig, config)
        self._backend = Backend(rig, config, saved)
        self._tracker.set_calibration(self._resection.calibration)

        self.callbacks: list[Callable[[FrameSet, TrackedSet], None]] = []
        """Called with each frame set and its tracks, before its pose is estimated."""
        self.on_backend_input: Callable[[BackendInput], None] | None = None
        """Called with everything that the backend receives, for example to write a flight log."""
        self._pending_readings: deque[SensorMeasurement] = deque(maxlen=MAX_READINGS)
        """The IMU and GNSS measurements since the last frame set, for `on_backend_input`."""

        self._cpu_ms: dict[str, list[float]] = defaultdict(list)
        """By stage, the CPU time spent on each frame set."""
        self._snapshots: list[Snapshot] = []
        self._snapshot_stride = 1
        self._frame_set_count = 0
        warm_up()

    def add(self, measurement: Measurement | TrackedSet) -> list[Estimate]:
        """Process a measurement, and return the estimates of the frame sets that it completes.

        Most calls return an empty list, and those with IMU or GNSS measurements always do. A
        `TrackedSet` from an external tracker may be passed in place of the images.
        """
        if isinstance(measurement, Frame):
            frame_sets = self._capture.add(measurement)
            return [self._track_and_estimate(frame_set) for frame_set in frame_sets]
        if isinstance(measurement, TrackedSet):
            tracked_sets = self._track_filter.add(measurement)
            return [self._estimate(tracked) for tracked in tracked_sets]
        if isinstance(measurement, ImuSample):
            self._add_imu(measurement)
        else:
            self._add_gnss(measurement)
        return []

    def finish(self) -> Result:
        """Process the frame sets that are still waiting, and smooth the whole trajectory."""
        for frame_set in self._capture.flush():
            self._track_and_estimate(frame_set)
        for tracked in self._track_filter.flush():
            self._estimate(tracked)
        # If a stage has raised, the earlier stages have timed one frame set more than it has.
        completed = min(map(len, self._cpu_ms.values()), default=0)
        cpu_ms = {stage: np.array(times[:completed]) for stage, times in self._cpu_ms.items()}
        return replace(
            self._backend.result(),
            cpu_ms=cpu_ms,
            missing_images=tuple(counts.missing for counts in self._capture.counts),
            snapshots=tuple(self._snapshots),
        )

    def _track_and_estimate(self, frame_set: FrameSet) -> Estimate:
        """Run tracking on a frame set, and then the remaining stages."""
        with self._timed("tracking"):
            tracked = self._tracker.track(frame_set)
        for callback in (self._keep_snapshot, *self.callbacks):
            callback(frame_set, tracked)
        return self._estimate(tracked)

    def _estimate(self, tracked: TrackedSet) -> Estimate:
        """Run resection and the backend, and feed their results back to the earlier stages."""
        with self._timed("resection"):
            resected = self._resection.locate(tracked)
            self._tracker.drop(resected.rejected)
        self._emit_backend_input(resected)
        with self._timed("backend"):
            updates = self._backend.add(resected.estimate, resected.keyframe)
            for update in updates:
                self._resection.apply(update)
            self._tracker.set_calibration(self._resection.calibration)
        return resected.estimate

    def _add_imu(self, sample: ImuSample) -> None:
        if self._config.imu.enabled:
            self._tracker.add_imu(sample)
            self._resection.add_imu(sample)
            self._backend.add_imu(sample)
            self._pending_readings.append(sample)

    def _add_gnss(self, measurement: GnssPose | GnssFix) -> None:
        if self._config.gnss.enabled:
            self._backend.add_gnss(measurement)
            self._pending_readings.append(measurement)

    def _emit_backend_input(self, resected: Resected) -> None:
        """Call `on_backend_input`, if it is set.

        This precedes the backend's work, so that a log includes an input on which that fails.
        """
        if self.on_backend_input:
            cpu_ms = {stage: ms[-1] for stage, ms in self._cpu_ms.items() if stage != "backend"}
            readings = tuple(self._pending_readings)
            backend_input = BackendInput(resected.estimate, resected.keyframe, readings, cpu_ms)
            self.on_backend_input(backend_input)
        self._pending_readings.clear()

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        """Record the CPU time of a `with` block, summed over all threads, under `stage`."""
        start = time.process_time()
        yield
        self._cpu_ms[stage].append(1e3 * (time.process_time() - start))

    def _keep_snapshot(self, frame_set: FrameSet, tracked: TrackedSet) -> None:
        """Keep a few frame sets for the report, evenly spaced however long the flight is.

        When there are too many, every second one is discarded and the stride doubles.
        """
        self._frame_set_count += 1
        if self._frame_set_count % self._snapshot_stride == 0:
            tracks = tracked.tracks
            snapshot = Snapshot(
                frame_set=frame_set,
                cameras=tracks.cameras,
                ids=tracks.ids,
                pixels=tracks.pixels,
                flow=tracks.flow,
            )
            self._snapshots.append(snapshot)
        if len(self._snapshots) > _MAX_SNAPSHOTS:
            self._snapshots = self._snapshots[1::2]
            self._snapshot_stride *= 2
