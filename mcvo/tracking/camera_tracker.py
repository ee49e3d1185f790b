"""Keep up the tracks of one camera."""

import math
from collections.abc import Iterator

import numpy as np

from mcvo.config import TrackingConfig
from mcvo.core.arrays import Floats, Image, Ints, isin
from mcvo.geometry.poses import rotation_exp, rotation_log
from mcvo.rig import Camera
from mcvo.tracking.corners import CornerGrid
from mcvo.tracking.features import Features, make_features, stretch
from mcvo.tracking.pixel_table import pixel_table
from mcvo.tracking.pyramid import Pyramid, build_pyramid
from mcvo.tracking.ray_motion import RayMotion
from mcvo.tracking.ray_table import RayTable
from mcvo.tracking.rotation import fit_rotation, rotation_lower_bound, search_rotation
from mcvo.tracking.search import FeatureSearch
from mcvo.tracking.templates import TemplateFit, centre_corners, cut_templates
from mcvo.tracking.tiles import tiles_around
from mcvo.tracking.valid_region import ValidRegion

_REFILL_BATCH = 0.1
"""Of `points_per_camera`. A refill has a fixed cost, so it waits until so many are missing."""
_WORN_STRETCH = 2.0
"""A track ends once its template is warped this much. With a new template it would drift."""
_START_TILE_PX = 32
"""It holds a new template wherever the centring of its corner puts it."""
_MAX_GYRO_MISS = 0.1
_LONGEST_PREDICTION_S = 1.0
_STILL_PX = 1.0
_CLEAR_TURN_PX = 0.3
_DOT_SHARE = 0.35
_STILL_TURNS = 3
"""A track that stays put through so many clear turns of the camera is on the rig itself."""


class CameraTracker:
    """Follows features from image to image, and replaces those that are lost."""

    def __init__(self, camera: Camera, config: TrackingConfig, target: int | None = None) -> None:
        self.camera = camera
        self._config = config
        self.rays = RayTable(camera)
        pixel_table(camera)  # Made now, and not while the second image waits.
        self.region = ValidRegion(camera, self.rays)
        self.set_target(target or config.points_per_camera)
        blank = np.zeros((camera.height, camera.width), np.uint8)
        self.pyramid = build_pyramid(blank, smooths_level_0=False)
        self.features = self._start(np.zeros((0, 2)), 0)
        self.t_ns = 0
        self._dropped: Ints = np.zeros(0, np.int64)
        self.motion = RayMotion.empty()
        self._last_turn: tuple[Floats, float] = np.eye(3), 1.0

    def set_target(self, target: int) -> None:
        """Set the number of tracks to keep up. A surplus is left to end by itself."""
        self.target = target
        self._grid = CornerGrid(self.region, target, self._config.min_gradient)

    def track(self, t_ns: int, image: Image, gyro_turn: Floats | None) -> None:
        """Move on to a new image. `gyro_turn` (3, 3) takes the last image's rays to this one's."""
        pyramid = build_pyramid(image, smooths_level_0=False)
        old = self.features
        config = self._config
        seconds = max(t_ns - self.t_ns, 1) / 1e9
        if seconds > _LONGEST_PREDICTION_S:
            # No motion lasts so long. If the clock has stepped, one usual period has passed.
            seconds = min(self._last_turn[1], _LONGEST_PREDICTION_S)
        self.region.update(pyramid, urgent=len(old) < self.target / 4)
        if len(old):
            search = FeatureSearch(
                self.camera, old, self.pyramid, pyramid, seconds, config.min_correlation
            )
            fit, found = search.run(self._turns(gyro_turn, seconds, pyramid))
            new, valid = make_features(self.rays, old.ids, old.templates, fit, config.pixel_sigma)
            found &= valid & self.region.contains(fit.pixels) & (stretch(fit.warps) < _WORN_STRETCH)
            if len(self._dropped):
                found &= ~isin(old.ids, self._dropped)
            rows = found.nonzero()[0]
            before = old.rays.take(rows, axis=0)
            after = new.rays.take(rows, axis=0)
            R = self._turn(before, after, gyro_turn)
            self._last_turn = R, seconds
            turn = gyro_turn if R is gyro_turn else None
            self.motion = self.motion.updated(old.ids.take(rows), before, after, turn, seconds)
            self.features = Features(
                old.ids,
                old.templates,
                old.first_pixels,
                old.static_counts,
                fit.pixels,
                fit.warps,
                fit.pixels - old.pixels,
                (new.rays - old.rays @ R.T) / seconds,
                new.rays,
                new.ray_per_pixel,
                new.covariance,
            )[rows]
            self._shed_airframe(before)
        self._dropped = self._dropped[:0]
        self.pyramid = pyramid
        self.t_ns = t_ns

    def drop_dots(self, gyro_turn: Floats) -> None:
        """End the tracks that have stayed put though the gyroscope has turned the scene."""
        f = self.features
        expected_px = np.linalg.norm(f.rays @ gyro_turn - f.rays, axis=1) / self.camera.pixel_angle
        moved_px = np.hypot(*f.flow.T)
        self.drop(f.ids[(expected_px > _STILL_PX) & (moved_px < _DOT_SHARE * expected_px)])

    def refill(self, first_id: int) -> int:
        """Start tracks where there are too few, with ids from `first_id`. Returns how many."""
        target = self.target
        count = len(self.features)
        if target - count <= _REFILL_BATCH * self._config.points_per_camera:
            return 0
        corners = self._grid.detect(self.pyramid, self.features.pixels, target - count)
        self.add(self._start(corners, first_id))
        return len(self.features) - count

    def crowded(self) -> Ints:
        """The tracks that have run into older ones, as they do where the scene recedes."""
        by_age = np.argsort(self.features.ids)
        return self.features.ids[by_age][self._grid.crowded(self.features.pixels[by_age])]

    def add(self, features: Features) -> None:
        """Follow these features too."""
        self.features = Features.concatenate([self.features, features])

    def drop(self, ids: Ints) -> None:
        """End tracks."""
        doomed = isin(self.features.ids, ids)
        if doomed.any():
            self.features = self.features[~doomed]

    def drop_at_next_image(self, ids: Ints) -> None:
        """Like `drop`, but `track` does it, which selects among the tracks anyway."""
        if len(self._dropped):
            self.drop(self._dropped)
        self._dropped = np.array(ids, np.int64)

    def _turns(self, gyro_turn: Floats | None, seconds: float, after: Pyramid) -> Iterator[Floats]:
        """The rotations to try: the gyroscope's, the last one again, and one searched for."""
        if gyro_turn is not None:
            yield gyro_turn
        R, last_seconds = self._last_turn
        yield rotation_exp(rotation_log(R) * seconds / last_seconds)
        yield search_rotation(self.camera, self.region.half_size_mask, self.pyramid, after)
        yield np.eye(3)

    @staticmethod
    def _turn(before: Floats, after: Floats, gyro_turn: Floats | None) -> Floats:
        """The gyroscope's rotation if the rays bear it out, or else the one that fits them."""
        R = fit_rotation(before, after)
        if gyro_turn is None or np.vdot(gyro_turn, R) < 1 + 2 * math.cos(_MAX_GYRO_MISS):
            return R
        return gyro_turn

    def _shed_airframe(self, rays_before: Floats) -> None:
        """End the tracks that stay put although the camera turns, and mask their places."""
        f = self.features
        still = np.hypot(*(f.pixels - f.first_pixels).T) < _STILL_PX
        if not still.any():
            return
        turn_px = rotation_lower_bound(rays_before, f.rays) / self.camera.pixel_angle
        if turn_px > _CLEAR_TURN_PX:
            stayed = still & (np.hypot(*f.flow.T) < turn_px)
            f.static_counts[:] = np.maximum(f.static_counts + np.where(stayed, 1, -1), 0)
            on_rig = f.static_counts >= _STILL_TURNS
            self.region.add_static_points(f.pixels[on_rig])
            self.drop(f.ids[on_rig])

    def _start(self, corners: Floats, first_id: int) -> Features:
        """New features at those `corners` (N, 2) that are still usable once they are centred."""
        tiles, offsets = tiles_around(self.pyramid[0], corners, _START_TILE_PX)
        centred = centre_corners(tiles, corners + offsets)
        usable = self.region.contains(centred - offsets)
        templates = cut_templates(tiles, centred[usable])
        corners = (centred - offsets)[usable]
        count = len(corners)
        unwarped = np.tile(np.eye(2), (count, 1, 1))
        fit = TemplateFit(corners, unwarped, np.ones(count), np.zeros((count, 2, 2)))
        ids = first_id + np.arange(count)
        features, valid = make_features(self.rays, ids, templates, fit, self._config.pixel_sigma)
        return features[valid]
