"""Maintain the feature tracks of one camera."""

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

_REFILL_BATCH = 0.125
"""The fraction of `points_per_camera` that must be missing for a refill, which has a fixed cost."""
_MAX_TRACK_STRETCH = 2.0
"""A track ends once its template is scaled by this factor. With a new template it would drift."""
_START_TILE_PX = 32
"""The side of a tile that holds a new template wherever centring moves its corner, in pixels."""
_MAX_GYRO_ERROR_RAD = 0.1
"""The angle from the rotation fitted to the tracks beyond which the gyroscope's is discarded. It is
loose, because parallax biases that fit."""
_LONGEST_PREDICTION_S = 1.0
"""The longest interval over which the last motion is extrapolated, in seconds."""
_STATIC_PX = 1.0
"""A displacement below this many pixels is indistinguishable from standing still."""
_MIN_ROTATION_PX = 0.3
"""The least rotation between images, in pixels of flow, that stands out from tracking noise."""
_DOT_FLOW_FRACTION = 0.35
"""A track with less than this fraction of the flow that the gyroscope predicts is on a dot."""
_STATIC_COUNT = 3
"""A track that is static through this many images with rotation is on the airframe."""


class CameraTracker:
    """Track features from image to image, and replace those that are lost."""

    def __init__(self, camera: Camera, config: TrackingConfig, target: int | None = None) -> None:
        self.camera = camera
        self._config = config
        self.rays = RayTable(camera)
        pixel_table(camera)  # Cached now, so that it does not delay the second image.
        self.region = ValidRegion(camera, self.rays)
        self.set_target(target or config.points_per_camera)
        blank = np.zeros((camera.height, camera.width), np.uint8)
        self.pyramid = build_pyramid(blank, smooths_level_0=False)
        self.features = self._new_features(np.zeros((0, 2)), 0)
        self.t_ns = 0
        self._pending_drops: Ints = np.zeros(0, np.int64)
        self.motion = RayMotion.empty()
        self._last_rotation: tuple[Floats, float] = np.eye(3), 1.0
        """The rotation of the rays between the last two images, and the interval in seconds."""

    def set_target(self, target: int) -> None:
        """Set the number of tracks to maintain. Surplus tracks are left to end naturally.

        The grid coarsens with it, or one well-textured moving object could get most of the tracks.
        """
        self.target = target
        self._grid = CornerGrid(self.region, target, self._config.min_gradient)

    def track(self, t_ns: int, image: Image, gyro_rotation: Floats | None) -> None:
        """Track the features into a new image.

        `gyro_rotation` (3, 3) rotates the previous image's rays into this image's camera frame.
        """
        pyramid = build_pyramid(image, smooths_level_0=False)
        old = self.features
        config = self._config
        seconds = max(t_ns - self.t_ns, 1) / 1e9
        if seconds > _LONGEST_PREDICTION_S:
            # Too long to extrapolate. If the clock has jumped, one usual period has passed.
            seconds = min(self._last_rotation[1], _LONGEST_PREDICTION_S)
        self.region.update(pyramid, urgent=len(old) < self.target / 4)
        if len(old):
            search = FeatureSearch(
                camera=self.camera,
                features=old,
                before=self.pyramid,
                after=pyramid,
                seconds=seconds,
                min_correlation=config.min_correlation,
            )
            fit, found = search.run(self._candidate_rotations(gyro_rotation, seconds, pyramid))
            new, valid = make_features(
                self.rays, old.ids, old.templates, fit, pixel_sigma=config.pixel_sigma
            )
            found &= valid
            found &= self.region.contains(fit.pixels)
            found &= stretch(fit.warps) < _MAX_TRACK_STRETCH
            if len(self._pending_drops):
                found &= ~isin(old.ids, self._pending_drops)
            rows = found.nonzero()[0]
            before = old.rays.take(rows, axis=0)
            after = new.rays.take(rows, axis=0)
            R = self._select_rotation(before, after, gyro_rotation)
            self._last_rotation = R, seconds
            accepted_gyro = gyro_rotation if R is gyro_rotation else None
            self.motion = self.motion.updated(
                ids=old.ids.take(rows),
                before=before,
                rays=after,
                gyro_rotation=accepted_gyro,
                seconds=seconds,
            )
            updated = Features(
                ids=old.ids,
                templates=old.templates,
                first_pixels=old.first_pixels,
                static_counts=old.static_counts,
                pixels=fit.pixels,
                warps=fit.warps,
                flow=fit.pixels - old.pixels,
                parallax=(new.rays - old.rays @ R.T) / seconds,
                rays=new.rays,
                ray_per_pixel=new.ray_per_pixel,
                covariance=new.covariance,
            )
            self.features = updated[rows]
            self._drop_airframe_tracks(before)
        self._pending_drops = self._pending_drops[:0]
        self.pyramid = pyramid
        self.t_ns = t_ns

    def drop_projector_dots(self, gyro_rotation: Floats) -> None:
        """Drop tracks on projector dots: those that are static although the gyroscope rotates."""
        features = self.features
        expected_steps = features.rays @ gyro_rotation - features.rays
        expected_px = np.linalg.norm(expected_steps, axis=1) / self.camera.pixel_angle
        moved_px = np.hypot(*features.flow.T)
        is_dot = (expected_px > _STATIC_PX) & (moved_px < _DOT_FLOW_FRACTION * expected_px)
        self.drop(features.ids[is_dot])

    def refill(self, first_id: int) -> int:
        """Start tracks where there are too few, with ids from `first_id`. Return how many."""
        target = self.target
        count = len(self.features)
        if target - count <= _REFILL_BATCH * self._config.points_per_camera:
            return 0
        corners = self._grid.detect(self.pyramid, self.features.pixels, target - count)
        self.add(self._new_features(corners, first_id))
        return len(self.features) - count

    def crowded_ids(self) -> Ints:
        """Return the ids of tracks that are too close to older ones, as where the scene recedes."""
        by_age = np.argsort(self.features.ids)
        return self.features.ids[by_age][self._grid.crowded(self.features.pixels[by_age])]

    def add(self, features: Features) -> None:
        """Add features to be tracked."""
        self.features = Features.concatenate([self.features, features])

    def drop(self, ids: Ints) -> None:
        """End the tracks with these ids."""
        is_dropped = isin(self.features.ids, ids)
        if is_dropped.any():
            self.features = self.features[~is_dropped]

    def drop_at_next_image(self, ids: Ints) -> None:
        """Defer a `drop` to the next call of `track`, which copies the table anyway."""
        if len(self._pending_drops):
            self.drop(self._pending_drops)
        self._pending_drops = np.array(ids, np.int64)

    def _candidate_rotations(
        self, gyro_rotation: Floats | None, seconds: float, after: Pyramid
    ) -> Iterator[Floats]:
        """Yield rotations to try: the gyroscope's, the last one, a searched one, the identity."""
        if gyro_rotation is not None:
            yield gyro_rotation
        R, last_seconds = self._last_rotation
        yield rotation_exp(rotation_log(R) * seconds / last_seconds)
        yield search_rotation(self.camera, self.region.half_size_mask, self.pyramid, after)
        yield np.eye(3)

    @staticmethod
    def _select_rotation(before: Floats, after: Floats, gyro_rotation: Floats | None) -> Floats:
        """Return the gyroscope's rotation if the rays agree with it, else their fitted one."""
        R = fit_rotation(before, after)
        # For rotations A and B an angle apart, trace(A^T B) = 1 + 2 cos(angle).
        if gyro_rotation is None or np.vdot(gyro_rotation, R) < 1 + 2 * math.cos(
            _MAX_GYRO_ERROR_RAD
        ):
            return R
        return gyro_rotation

    def _drop_airframe_tracks(self, rays_before: Floats) -> None:
        """Drop the tracks that are static although the camera rotates, and mask their pixels."""
        features = self.features
        is_static = np.hypot(*(features.pixels - features.first_pixels).T) < _STATIC_PX
        if not is_static.any():
            return
        rotation_px = rotation_lower_bound(rays_before, features.rays) / self.camera.pixel_angle
        if rotation_px > _MIN_ROTATION_PX:
            stayed = is_static & (np.hypot(*features.flow.T) < rotation_px)
            counts = features.static_counts + np.where(stayed, 1, -1)
            features.static_counts[:] = np.maximum(counts, 0)
            on_rig = features.static_counts >= _STATIC_COUNT
            self.region.add_static_points(features.pixels[on_rig])
            self.drop(features.ids[on_rig])

    def _new_features(self, corners: Floats, first_id: int) -> Features:
        """Return features at those `corners` (N, 2) that are in the valid region once centred."""
        tiles, offsets = tiles_around(self.pyramid[0], corners, _START_TILE_PX)
        centred = centre_corners(tiles, corners + offsets)
        usable = self.region.contains(centred - offsets)
        templates = cut_templates(tiles, centred[usable])
        corners = (centred - offsets)[usable]
        count = len(corners)
        unwarped = np.tile(np.eye(2), (count, 1, 1))
        fit = TemplateFit(corners, unwarped, np.ones(count), np.zeros((count, 2, 2)))
        ids = first_id + np.arange(count)
        features, valid = make_features(
            self.rays, ids, templates, fit, pixel_sigma=self._config.pixel_sigma
        )
        return features[valid]
