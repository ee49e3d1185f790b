"""The tracking stage: frame sets in, tracks out."""

import os
from concurrent.futures import ThreadPoolExecutor
from itertools import chain

import numpy as np

from mcvo.arrays import Image, Ints, among
from mcvo.config import Config
from mcvo.inertial import ImuBuffer
from mcvo.measurements import FrameSet, ImuSample
from mcvo.messages import TrackedSet, Tracks
from mcvo.rig import Rig
from mcvo.rig.calibration import Calibration
from mcvo.self_calibration import CalibratedRig, SensorModel
from mcvo.tracking import stereo
from mcvo.tracking.alignment import PairAligner
from mcvo.tracking.camera_tracker import CameraTracker
from mcvo.tracking.descriptors import describe
from mcvo.tracking.features import measured_pixels
from mcvo.tracking.pair_geometry import PairGeometry
from mcvo.tracking.projector import DOTS, ProjectorFilter

_REMATCH_EVERY = 8
"""Every so many frame sets, older tracks without a partner are searched for again."""
_MAX_SURPLUS = 1.15
"""Matches from its partner may fill a camera to this multiple of its share."""


class Tracker:
    """Tracks every camera, in parallel threads, and matches new corners across the pairs."""

    def __init__(self, rig: Rig, config: Config) -> None:
        self._rig, self._config = rig, config.tracking
        self.cameras = [CameraTracker(camera, config.tracking) for camera in rig.cameras]
        self._describes = config.loops.enabled
        self._imu = ImuBuffer()
        self._next_id = self._sets = 0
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
        for camera in self.cameras if len(ids) else ():
            camera.drop(ids)

    def track(self, frame_set: FrameSet) -> TrackedSet:
        """The tracks in a frame set. A camera without an image keeps its tracks for the next."""
        # Ids rise with the clock, so a restarted tracker never repeats one that the map holds.
        self._next_id = max(self._next_id, frame_set.t_ns // 1000)
        present = np.array([image is not None for image in frame_set.images])
        # Cameras whose last images were taken together share one rotation by the gyroscope.
        since = {camera.t_ns for camera, there in zip(self.cameras, present, strict=True) if there}
        turns = {t_ns: self._imu.rotation(t_ns, frame_set.t_ns) for t_ns in since}

        def follow(index: int, image: Image) -> None:
            tracker = self.cameras[index]
            R_before_now, R = turns[tracker.t_ns], self._rig.T_body_cams[index, :3, :3]
            turn = None if R_before_now is None else R.T @ R_before_now.T @ R
            tracker.follow(frame_set.t_ns, image, turn)

        def track_group(cameras: tuple[int, ...]) -> list[Tracks]:
            group = [index for index in cameras if present[index]]
            images = [image for index in cameras if (image := frame_set.images[index]) is not None]
            projector = self._projectors[cameras]
            if images:
                projector.inspect(images[0])
            list(self._map(follow, group, map(projector.filtered, images)))
            self._refill(group)
            return list(self._map(self._tracks_of, group))

        found = list(chain.from_iterable(self._map_groups(track_group, self._groups)))
        tracks = Tracks.concatenate(found or [Tracks.empty()])
        self._next_id += len(self.cameras) * self._config.points_per_camera
        self._sets += 1
        tracks = tracks[np.argsort(tracks.ids, kind="stable")]
        has_dots = any(projector.has_found_dots for projector in self._projectors.values())
        return TrackedSet(frame_set.t_ns, tracks, present, (DOTS,) if has_dots else ())

    def _refill(self, group: list[int]) -> None:
        """Each camera in turn finds corners and hands them to its partners, who then need fewer.

        One that has lost most of its tracks first takes those of its partners.
        """
        share = self._config.points_per_camera
        for index in group:
            crowded = self.cameras[index].crowded()
            for other in group if len(crowded) else ():
                self.cameras[other].drop(crowded)
        for index in group:
            partners = [partner for partner in self._partners[index] if partner in group]
            for partner in partners if len(self.cameras[index].features) < share / 3 else ():
                self._match(partner, index, 0)
            first_id = self._next_id + index * share
            new_corners = self.cameras[index].refill(first_id)
            for partner in partners:
                aligner = self._aligners.get((index, partner))
                realigned = aligner and aligner.align_if_due(self._sets, self._config)
                if realigned or (self._sets + index) % _REMATCH_EVERY == 0:
                    self._match(index, partner, 0)
                elif new_corners:
                    self._match(index, partner, first_id)

    def _match(self, index: int, partner: int, from_id: int) -> None:
        source, target = self.cameras[index], self.cameras[partner]
        ids = source.features.ids
        room = int(_MAX_SURPLUS * self._config.points_per_camera) - len(target.features)
        single = np.flatnonzero((ids >= from_id) & ~among(ids, target.features.ids))
        if room <= 0 or not len(single):
            return
        aligner = self._aligners[min(index, partner), max(index, partner)]
        geometry = aligner.geometry if index < partner else aligner.geometry.reversed()
        found = stereo.match(source.features[single], source, target, self._config, geometry)
        target.add(found[:room])
        if from_id or not self._sets:
            aligner.count(len(single), len(found))

    def _tracks_of(self, index: int) -> Tracks:
        tracker = self.cameras[index]
        f = tracker.features
        pixels = measured_pixels(tracker.rays, f.pixels, f.warps)
        columns = f.ids, np.full(len(f), index), pixels, f.flow, f.rays, f.covariance
        if not self._describes:
            return Tracks(*columns)
        looks = describe(tracker.pyramid, f.pixels, f.ray_per_pixel, tracker.camera.pixel_angle)
        return Tracks(*columns, looks)
