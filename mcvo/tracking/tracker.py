"""The tracking stage: frame sets in, tracks out."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain, repeat

import numpy as np

from mcvo.config import Config
from mcvo.core.arrays import Floats, Image, Ints, isin
from mcvo.inertial import ImuBuffer
from mcvo.measurements import FrameSet, ImuSample
from mcvo.messages import TrackedSet, Tracks
from mcvo.rig import Rig
from mcvo.rig.calibration import ROTATION, Calibration
from mcvo.self_calibration import CalibratedRig, SensorModel
from mcvo.tracking import stereo
from mcvo.tracking.budget import TrackBudget
from mcvo.tracking.camera_tracker import CameraTracker
from mcvo.tracking.descriptors import DescriptorCache
from mcvo.tracking.epipolar_alignment import PairAligner
from mcvo.tracking.features import Features, measured_pixels
from mcvo.tracking.pair_geometry import PairGeometry
from mcvo.tracking.projector import PROJECTOR_WARNING, ProjectorFilter
from mcvo.tracking.ray_motion import transported_covariance
from mcvo.tracking.synchronization import SynchronizationTest

_REMATCH_EVERY = 12
"""Frame sets between attempts to match the older unmatched tracks, which spreads their cost."""
_MAX_SURPLUS = 1.15
"""Stereo matches from its partner may fill a camera to this multiple of its target."""


class Tracker:
    """Track every camera, in parallel threads, and match new corners across the stereo pairs."""

    def __init__(self, rig: Rig, config: Config) -> None:
        self._rig = rig
        self._config = config.tracking
        self._budget = TrackBudget(rig, config.tracking)
        target = self._budget.target
        self.cameras = [CameraTracker(camera, config.tracking, target) for camera in rig.cameras]
        self._describes = config.loops.enabled
        self._descriptors = [DescriptorCache(camera.pixel_angle) for camera in rig.cameras]
        self._imu = ImuBuffer()
        self._next_id = 0
        self._set_count = 0
        self._first_ids = [0] * len(rig.cameras)
        """By camera, the first id given to its new corners in the previous frame set."""
        self._synchronization = SynchronizationTest()
        self._t_ns = 0
        self._body_rates: dict[int, Floats | None] = {}
        """The body's angular velocity in rad/s, by exposure time of the current frame set."""
        # The other stages need cores too, and threads that contend for the GIL cost CPU.
        threads = min(config.tracking.threads or (os.cpu_count() or 1) // 2, len(rig.cameras))
        self._groups = rig.groups
        self._projectors = {group: ProjectorFilter() for group in self._groups}
        parallel = ThreadPoolExecutor(threads, "tracker").map if threads > 1 else map
        # A task per group needs fewer thread switches, and keeps a pair in one core's cache.
        by_group = threads <= len(self._groups)
        self._map_groups = parallel if by_group else map
        self._map_cameras = map if by_group else parallel
        self._partners: list[list[int]] = [[] for _ in rig.cameras]
        for pair in rig.pairs:
            self._partners[pair.first].append(pair.second)
            self._partners[pair.second].append(pair.first)
        self._model = SensorModel(rig)
        self._calibrates = config.calibration.enabled
        self._calibration: Calibration | None = None
        self._aligners = {
            (pair.first, pair.second): PairAligner(
                self.cameras[pair.first],
                self.cameras[pair.second],
                PairGeometry(pair.T_second_first),
            )
            for pair in rig.pairs
        }

    def set_calibration(self, calibration: Calibration) -> None:
        """Match the pairs with this estimate and its uncertainty, instead of the rig file."""
        if calibration is self._calibration or not self._calibrates:
            return
        if self._calibration is not None:
            change = (calibration.values - self._calibration.values)[:, ROTATION]
            self._budget.add_calibration_change(self._t_ns, float(np.abs(change).max()))
        self._calibration = calibration
        rig = CalibratedRig(self._model, calibration)
        self._imu.time_offset_ns = round(1e9 * rig.time_offset)
        for (first, second), aligner in self._aligners.items():
            aligner.set_estimate(PairGeometry.of(rig, first, second))

    def add_imu(self, sample: ImuSample) -> None:
        """Add an IMU sample, whose angular rate helps to predict the tracks."""
        self._imu.add(sample)

    def drop(self, ids: Ints) -> None:
        """End the tracks with these ids permanently."""
        if len(ids):
            self._budget.add_outliers(self._t_ns, len(ids))
            for camera in self.cameras:
                camera.drop_at_next_image(ids)

    def track(self, frame_set: FrameSet) -> TrackedSet:
        """Return the tracks in a frame set. A camera without an image keeps its own for later."""
        # Ids increase with the clock, so a restarted tracker never repeats one that the map holds.
        self._next_id = max(self._next_id, frame_set.t_ns // 1000)
        present = np.array([image is not None for image in frame_set.images])
        self._t_ns = frame_set.t_ns
        exposures = self._synchronization.exposure_times(frame_set)
        # Cameras that exposed together share one integration of the gyroscope.
        spans = {(camera.t_ns, t_ns) for camera, t_ns in zip(self.cameras, exposures, strict=True)}
        body_rotations = {span: self._imu.rotation(*span) for span in spans}
        self._body_rates = {t_ns: self._imu.rate(t_ns) for t_ns in set(exposures)}

        def track_camera(index: int, image: Image, has_dots: bool) -> None:
            tracker = self.cameras[index]
            rotation = self._ray_rotation(index, body_rotations[tracker.t_ns, exposures[index]])
            tracker.track(exposures[index], image, rotation)
            if has_dots and rotation is not None:
                tracker.drop_projector_dots(rotation)  # Where dots crowd, the filter leaves blobs.

        def track_group(cameras: tuple[int, ...]) -> list[Tracks]:
            group = [index for index in cameras if present[index]]
            all_images = (frame_set.images[index] for index in cameras)
            images = [image for image in all_images if image is not None]
            projector = self._projectors[cameras]
            if images:
                projector.inspect(images[0])
            filtered = map(projector.filtered, images)
            tasks = self._map_cameras(track_camera, group, filtered, repeat(projector.is_filtering))
            list(tasks)  # Run them, or wait for the threads that do.
            self._refill(group)
            return list(self._map_cameras(self._tracks_of, group))

        found = list(chain.from_iterable(self._map_groups(track_group, self._groups)))
        tracks = Tracks.concatenate(found or [Tracks.empty()])
        self._next_id += len(self.cameras) * self._config.points_per_camera
        self._set_count += 1
        tracks = tracks[np.argsort(tracks.ids, kind="stable")]
        has_new_target = self._budget.update(frame_set.t_ns, tracks)
        if has_new_target:
            for camera in self.cameras:
                camera.set_target(self._budget.target)
        warnings = self._synchronization.warnings
        if any(projector.has_found_dots for projector in self._projectors.values()):
            warnings = (PROJECTOR_WARNING, *warnings)
        return TrackedSet(frame_set.t_ns, tracks, present, warnings)

    def _refill(self, group: list[int]) -> None:
        """Detect corners in each camera in turn, and match them into its stereo partners.

        The partners then need fewer corners of their own. A camera that has lost most of its tracks
        first takes over those of its partners.
        """
        self._drop_crowded(group)
        for index in group:
            partners = [partner for partner in self._partners[index] if partner in group]
            if len(self.cameras[index].features) < self.cameras[index].target / 3:
                for partner in partners:
                    self._match(partner, index, from_id=0)
            first_id = self._next_id + index * self._config.points_per_camera
            new_corners = self.cameras[index].refill(first_id)
            for partner in partners:
                is_realigned = self._align(index, partner)
                if is_realigned or (self._set_count + index) % _REMATCH_EVERY == 0:
                    self._match(index, partner, from_id=0)
                elif self.cameras[index].t_ns != self.cameras[partner].t_ns:
                    # Matching across a delay needs a corner's velocity, and so two images of it.
                    self._match(index, partner, from_id=self._first_ids[index])
                elif new_corners:
                    self._match(index, partner, from_id=first_id)
            self._first_ids[index] = first_id

    def _drop_crowded(self, group: list[int]) -> None:
        """Drop from the whole group the tracks that are crowded in any of its cameras."""
        for index in group:
            crowded = self.cameras[index].crowded_ids()
            if len(crowded):
                for other in group:
                    self.cameras[other].drop(crowded)

    def _align(self, index: int, partner: int) -> bool:
        """Align a pair if that is due. Return whether its epipolar curves have moved."""
        aligner = self._aligners.get((index, partner))
        if aligner is None:
            return False
        features = None
        if self.cameras[index].t_ns != self.cameras[partner].t_ns:
            features, shifts = self._at_time_of(partner, index, self.cameras[index].features)
            features = replace(features, rays=features.rays + shifts)
        return aligner.align_if_due(self._set_count, self._config, features)

    def _match(self, index: int, partner: int, from_id: int) -> None:
        """Match camera `index`'s unmatched features, from `from_id` on, into its partner."""
        source = self.cameras[index]
        target = self.cameras[partner]
        ids = source.features.ids
        capacity = int(_MAX_SURPLUS * target.target) - len(target.features)
        unmatched = np.flatnonzero((ids >= from_id) & ~isin(ids, target.features.ids))
        if capacity <= 0 or not len(unmatched):
            return
        aligner = self._aligners[min(index, partner), max(index, partner)]
        geometry = aligner.geometry if index < partner else aligner.geometry.reversed()
        features = source.features[unmatched]
        shifts = None
        match = partial(stereo.match, source=source, target=target, config=self._config)
        if source.t_ns != target.t_ns:
            if self._set_count < 2 and target.t_ns == self._t_ns:
                # These few matches would initialize the map one frame set ahead of all others.
                return
            features, shifts = self._at_time_of(partner, index, features)
            if self._synchronization.is_due(shifts / source.camera.pixel_angle):
                as_stamped = match(features, geometry=geometry, shifts=shifts)
                as_simultaneous = match(features, geometry=geometry, shifts=None)
                self._synchronization.add(len(as_stamped), len(as_simultaneous))
        found = match(features, geometry=geometry, shifts=shifts)
        target.add(found[:capacity])
        if from_id or not self._set_count:
            aligner.add_match_counts(len(features), len(found))

    def _at_time_of(self, partner: int, index: int, features: Features) -> tuple[Features, Floats]:
        """Return the features with a known velocity, and their rays' shifts to a partner's time."""
        shifts = self._rays_at(index, features, self.cameras[partner].t_ns) - features.rays
        known = np.isfinite(shifts[:, 0])
        return features[known], shifts[known]

    def _ray_rotation(self, index: int, R_before_after: Floats | None) -> Floats | None:
        """Convert a rotation of the body into the rotation (3, 3) of a camera's rays."""
        R = self._rig.T_body_cams[index, :3, :3]
        return None if R_before_after is None else R.T @ R_before_after.T @ R

    def _rays_at(self, index: int, features: Features, t_ns: int) -> Floats:
        """Predict the rays (N, 3) of a camera's features at a time near its latest image."""
        tracker = self.cameras[index]
        start_ns, end_ns = sorted((tracker.t_ns, t_ns))
        rotation = self._ray_rotation(index, self._imu.rotation(start_ns, end_ns))
        if rotation is not None and t_ns < tracker.t_ns:
            rotation = rotation.T
        seconds = (t_ns - tracker.t_ns) / 1e9
        return tracker.motion.predict_rays(features.ids, features.rays, seconds, rotation)

    def _tracks_of(self, index: int) -> Tracks:
        """Return one camera's tracks, with their rays shifted to the frame set's time."""
        tracker = self.cameras[index]
        features = tracker.features
        rays = features.rays
        covariance = features.covariance
        if tracker.t_ns != self._t_ns:
            rays = self._rays_at(index, features, self._t_ns)
            known = np.isfinite(rays[:, 0])
            features = features[known]
            rays = rays[known]
            covariance = transported_covariance(features.rays, features.covariance, rays)
        body_rate = self._body_rates[tracker.t_ns]
        gyro_rate = None if body_rate is None else -body_rate @ self._rig.T_body_cams[index, :3, :3]
        descriptors = np.zeros((len(features), 0), np.uint8)
        if self._describes:
            descriptors = self._descriptors[index].describe(tracker.t_ns, tracker.pyramid, features)
        return Tracks(
            ids=features.ids,
            cameras=np.full(len(features), index),
            pixels=measured_pixels(tracker.rays, features.pixels, features.warps),
            flow=features.flow,
            rays=rays,
            covariance=covariance,
            descriptors=descriptors,
            rates=tracker.motion.rates(features.ids, features.rays, features.pixels, gyro_rate),
        )
