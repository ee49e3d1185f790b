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

_REMATCH_EVERY = 8
"""Every so many frame sets, older tracks without a partner are searched for again."""
_MAX_SURPLUS = 1.15
"""Matches from its partner may fill a camera to this multiple of its share."""


class Tracker:
    """Tracks every camera, in parallel threads, and matches new corners across the pairs."""

    def __init__(self, rig: Rig, config: Config) -> None:
        self._rig = rig
        self._config = config.tracking
        self._budget = TrackBudget(rig, config.tracking)
        target = self._budget.target
        self.cameras = [CameraTracker(camera, config.tracking, target) for camera in rig.cameras]
        self._describes = config.loops.enabled
        self._descriptors = [DescriptorCache(camera.pixel_angle) for camera in rig.cameras]
        self._imu = ImuBuffer()
        self._next_id = self._sets = 0
        self._first_ids = [0] * len(rig.cameras)
        """From which each camera's corners of the frame set before are numbered."""
        self._timing = SynchronizationTest()
        self._t_ns = 0
        self._rates: dict[int, Floats | None] = {}
        """The body's angular rate at each of the frame set's exposures."""
        # The other stages need cores too, and threads that contend for the GIL cost CPU.
        threads = min(config.tracking.threads or (os.cpu_count() or 1) // 2, len(rig.cameras))
        self._groups = rig.groups
        self._projectors = {group: ProjectorFilter() for group in self._groups}
        parallel = ThreadPoolExecutor(threads, "tracker").map if threads > 1 else map
        by_group = threads <= len(self._groups)  # Fewer hand-overs, and a pair stays in one cache.
        self._map_groups = parallel if by_group else map
        self._map = map if by_group else parallel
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
        """Match the pairs by an estimate and its uncertainty. Until then the rig file is exact."""
        if calibration is self._calibration or not self._calibrates:
            return
        if self._calibration is not None:
            change = (calibration.values - self._calibration.values)[:, ROTATION]
            self._budget.add_calibration_change(self._t_ns, float(np.abs(change).max()))
        self._calibration = calibration
        rig = CalibratedRig(self._model, calibration)
        self._imu.time_offset_ns = round(1e9 * rig.time_offset)
        for (first, second), aligner in self._aligners.items():
            aligner.use(PairGeometry.of(rig, first, second))

    def add_imu(self, sample: ImuSample) -> None:
        """Take an IMU sample, to predict the tracks with."""
        self._imu.add(sample)

    def drop(self, ids: Ints) -> None:
        """End tracks for good."""
        if len(ids):
            self._budget.add_outliers(self._t_ns, len(ids))
            for camera in self.cameras:
                camera.drop_at_next_image(ids)

    def track(self, frame_set: FrameSet) -> TrackedSet:
        """The tracks in a frame set. A camera without an image keeps its tracks for the next."""
        # Ids rise with the clock, so a restarted tracker never repeats one that the map holds.
        self._next_id = max(self._next_id, frame_set.t_ns // 1000)
        present = np.array([image is not None for image in frame_set.images])
        self._t_ns = frame_set.t_ns
        exposures = self._timing.exposures(frame_set)
        # Cameras whose images were taken together share one rotation by the gyroscope.
        spans = {(c.t_ns, t_ns) for c, t_ns in zip(self.cameras, exposures, strict=True)}
        turns = {span: self._imu.rotation(*span) for span in spans}
        self._rates = {t_ns: self._imu.rate(t_ns) for t_ns in set(exposures)}

        def follow(index: int, image: Image, has_dots: bool) -> None:
            tracker = self.cameras[index]
            turn = self._turn_of_rays(index, turns[tracker.t_ns, exposures[index]])
            tracker.track(exposures[index], image, turn)
            if has_dots and turn is not None:
                tracker.drop_dots(turn)  # Where dots crowd, the filter leaves blobs.

        def track_group(cameras: tuple[int, ...]) -> list[Tracks]:
            group = [index for index in cameras if present[index]]
            images = [image for index in cameras if (image := frame_set.images[index]) is not None]
            projector = self._projectors[cameras]
            if images:
                projector.inspect(images[0])
            filtered = map(projector.filtered, images)
            list(self._map(follow, group, filtered, repeat(projector.is_filtering)))
            self._refill(group)
            return list(self._map(self._tracks_of, group))

        found = list(chain.from_iterable(self._map_groups(track_group, self._groups)))
        tracks = Tracks.concatenate(found or [Tracks.empty()])
        self._next_id += len(self.cameras) * self._config.points_per_camera
        self._sets += 1
        tracks = tracks[np.argsort(tracks.ids, kind="stable")]
        if self._budget.update(frame_set.t_ns, tracks):
            for camera in self.cameras:
                camera.set_target(self._budget.target)
        has_dots = any(projector.has_found_dots for projector in self._projectors.values())
        doubts = ((PROJECTOR_WARNING,) if has_dots else ()) + self._timing.warnings
        return TrackedSet(frame_set.t_ns, tracks, present, doubts)

    def _refill(self, group: list[int]) -> None:
        """Each camera in turn finds corners and hands them to its partners, who then need fewer.

        One that has lost most of its tracks first takes those of its partners.
        """
        self._drop_crowded(group)
        for index in group:
            partners = [partner for partner in self._partners[index] if partner in group]
            if len(self.cameras[index].features) < self.cameras[index].target / 3:
                for partner in partners:
                    self._match(partner, index, 0)
            first_id = self._next_id + index * self._config.points_per_camera
            new_corners = self.cameras[index].refill(first_id)
            for partner in partners:
                is_realigned = self._align(index, partner)
                if is_realigned or (self._sets + index) % _REMATCH_EVERY == 0:
                    self._match(index, partner, 0)
                elif self.cameras[index].t_ns != self.cameras[partner].t_ns:
                    # A corner can be sought at another time only once it has moved.
                    self._match(index, partner, self._first_ids[index])
                elif new_corners:
                    self._match(index, partner, first_id)
            self._first_ids[index] = first_id

    def _drop_crowded(self, group: list[int]) -> None:
        for index in group:
            crowded = self.cameras[index].crowded()
            if len(crowded):
                for other in group:
                    self.cameras[other].drop(crowded)

    def _align(self, index: int, partner: int) -> bool:
        """Returns whether the pair's epipolar curves have moved."""
        aligner = self._aligners.get((index, partner))
        if aligner is None:
            return False
        features = None
        if self.cameras[index].t_ns != self.cameras[partner].t_ns:
            features, shifts = self._at_time_of(partner, index, self.cameras[index].features)
            features = replace(features, rays=features.rays + shifts)
        return aligner.align_if_due(self._sets, self._config, features)

    def _match(self, index: int, partner: int, from_id: int) -> None:
        source = self.cameras[index]
        target = self.cameras[partner]
        ids = source.features.ids
        room = int(_MAX_SURPLUS * target.target) - len(target.features)
        single = np.flatnonzero((ids >= from_id) & ~isin(ids, target.features.ids))
        if room <= 0 or not len(single):
            return
        aligner = self._aligners[min(index, partner), max(index, partner)]
        geometry = aligner.geometry if index < partner else aligner.geometry.reversed()
        features = source.features[single]
        shifts = None
        match = partial(stereo.match, source=source, target=target, config=self._config)
        if source.t_ns != target.t_ns:
            if self._sets < 2 and target.t_ns == self._t_ns:
                return  # These few would begin the map, a frame set before all others count.
            features, shifts = self._at_time_of(partner, index, features)
            if self._timing.is_due(shifts / source.camera.pixel_angle):
                both_ways = (match(features, geometry=geometry, shifts=s) for s in (shifts, None))
                self._timing.add(*map(len, both_ways))
        found = match(features, geometry=geometry, shifts=shifts)
        target.add(found[:room])
        if from_id or not self._sets:
            aligner.count(len(features), len(found))

    def _at_time_of(self, partner: int, index: int, features: Features) -> tuple[Features, Floats]:
        """The features that have moved, and the shifts of their rays to a partner's time."""
        shifts = self._rays_at(index, features, self.cameras[partner].t_ns) - features.rays
        known = np.isfinite(shifts[:, 0])
        return features[known], shifts[known]

    def _turn_of_rays(self, index: int, R_before_after: Floats | None) -> Floats | None:
        """From a turn of the body to what it does to a camera's rays."""
        R = self._rig.T_body_cams[index, :3, :3]
        return None if R_before_after is None else R.T @ R_before_after.T @ R

    def _rays_at(self, index: int, features: Features, t_ns: int) -> Floats:
        """The rays that some of a camera's features have at a time near its latest image's."""
        tracker = self.cameras[index]
        turn = self._turn_of_rays(index, self._imu.rotation(*sorted((tracker.t_ns, t_ns))))
        if turn is not None and t_ns < tracker.t_ns:
            turn = turn.T
        return tracker.motion.moved(features.ids, features.rays, (t_ns - tracker.t_ns) / 1e9, turn)

    def _tracks_of(self, index: int) -> Tracks:
        tracker = self.cameras[index]
        f = tracker.features
        rays = f.rays
        covariance = f.covariance
        if tracker.t_ns != self._t_ns:
            rays = self._rays_at(index, f, self._t_ns)
            known = np.isfinite(rays[:, 0])
            f = f[known]
            rays = rays[known]
            covariance = transported_covariance(f.rays, f.covariance, rays)
        body_rate = self._rates[tracker.t_ns]
        turn_rate = None if body_rate is None else -body_rate @ self._rig.T_body_cams[index, :3, :3]
        descriptors = np.zeros((len(f), 0), np.uint8)
        if self._describes:
            descriptors = self._descriptors[index].describe(tracker.t_ns, tracker.pyramid, f)
        return Tracks(
            ids=f.ids,
            cameras=np.full(len(f), index),
            pixels=measured_pixels(tracker.rays, f.pixels, f.warps),
            flow=f.flow,
            rays=rays,
            covariance=covariance,
            descriptors=descriptors,
            rates=tracker.motion.rates(f.ids, f.rays, f.pixels, turn_rate),
        )
