"""Image points that keep their pixels, so that their rays can follow a lens as it changes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, Table
from mcvo.geometry.observations import Observations
from mcvo.geometry.rays import tangent_basis, whitening
from mcvo.messages import Tracks
from mcvo.rig import Lens
from mcvo.rig.lens import invert_2x2


@dataclass(frozen=True)
class ImageObservations(Table):
    """N image points. A negative id stands for the mark of that index, -1 - id."""

    ids: Ints
    views: Ints
    cameras: Ints
    pixels: Floats
    pixel_whitening: Floats
    """(N, 2, 2) From an offset in pixels to one in standard deviations."""
    rays: Floats
    """(N, 3) In the camera's frame."""
    whitening: Floats
    """(N, 2, 3) The same for an offset of the ray; zero where the lens gives no ray."""

    @classmethod
    def of_pixels(
        cls,
        ids: Ints,
        views: Ints,
        cameras: Ints,
        pixels: Floats,
        sigma: float,
        lenses: Sequence[Lens],
    ) -> Self:
        """From pixels that all have one standard deviation."""
        n = len(ids)
        pixel_whitening = np.tile(np.eye(2) / sigma, (n, 1, 1))
        no_rays = np.zeros((n, 3)), np.zeros((n, 2, 3))
        return cls(ids, views, cameras, pixels, pixel_whitening, *no_rays).through(lenses)

    @classmethod
    def of_tracks(cls, sets: Sequence[Tracks], lenses: Sequence[Lens]) -> Self:
        """From the tracks of each view in turn."""
        tracks = Tracks.concatenate(sets)
        views = np.repeat(np.arange(len(sets)), [len(each) for each in sets])
        W = whitening(tracks.rays, tracks.covariance)
        by_pixel = W @ np.swapaxes(tangent_basis(tracks.rays), 1, 2)
        for camera, lens in enumerate(lenses):
            own = tracks.cameras == camera
            by_pixel[own] @= invert_2x2(lens.jacobian(tracks.rays[own]))
        return cls(tracks.ids, views, tracks.cameras, tracks.pixels, by_pixel, tracks.rays, W)

    @property
    def has_ray(self) -> Bools:
        """Which pixels lie in the domain of their lens."""
        return np.asarray(self.whitening.any(axis=(1, 2)))

    def through(self, lenses: Sequence[Lens]) -> Self:
        """With the rays that other lenses give the same pixels."""
        rays = np.empty_like(self.rays)
        W = np.empty_like(self.whitening)
        for camera, lens in enumerate(lenses):
            own = self.cameras == camera
            found, valid = lens.unproject(self.pixels[own])
            slopes = np.nan_to_num(lens.jacobian(found)) * valid[:, None, None]
            rays[own] = found
            W[own] = self.pixel_whitening[own] @ slopes @ tangent_basis(found)
        return replace(self, rays=rays, whitening=W)

    def observations(self, T_body_cams: Floats) -> Observations:
        """As rays of the whole rig, in the same order."""
        R_cam_body = np.swapaxes(T_body_cams[:, :3, :3], 1, 2)[self.cameras]
        rays = np.einsum("ni,nij->nj", self.rays, R_cam_body)
        origins = T_body_cams[self.cameras, :3, 3]
        return Observations(self.ids, self.views, origins, rays, self.whitening @ R_cam_body)

    def usable(self) -> Self:
        """Sorted by id, without the scene points that have a single ray."""
        ordered = self[np.argsort(self.ids, kind="stable")]
        _, rows, counts = np.unique(ordered.ids, return_inverse=True, return_counts=True)
        return ordered[(counts[rows] > 1) | (ordered.ids < 0)]

    def in_views(self, views: Ints) -> Self:
        """Those of some views, which are given in rising order and numbered anew."""
        chosen = self[np.isin(self.views, views)]
        return replace(chosen, views=np.searchsorted(views, chosen.views))
