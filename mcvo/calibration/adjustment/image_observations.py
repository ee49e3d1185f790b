"""Image points that keep their pixels, so that their rays can be recomputed for a new lens."""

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
    """N image points. A negative id refers to the mark with index -1 - id."""

    ids: Ints
    views: Ints
    cameras: Ints
    pixels: Floats
    pixel_whitening: Floats
    """(N, 2, 2) Maps an offset in pixels to one in standard deviations."""
    rays: Floats
    """(N, 3) Unit rays in the camera's frame."""
    whitening: Floats
    """(N, 2, 3) Maps an offset of the ray to standard deviations; zero if there is no ray."""

    @classmethod
    def from_pixels(
        cls,
        ids: Ints,
        views: Ints,
        cameras: Ints,
        pixels: Floats,
        sigma: float,
        lenses: Sequence[Lens],
    ) -> Self:
        """Build from pixels (N, 2) that all have the standard deviation `sigma`, in pixels."""
        count = len(ids)
        without_rays = cls(
            ids=ids,
            views=views,
            cameras=cameras,
            pixels=pixels,
            pixel_whitening=np.tile(np.eye(2) / sigma, (count, 1, 1)),
            rays=np.zeros((count, 3)),
            whitening=np.zeros((count, 2, 3)),
        )
        return without_rays.with_lenses(lenses)

    @classmethod
    def from_tracks(cls, sets: Sequence[Tracks], lenses: Sequence[Lens]) -> Self:
        """Build from one `Tracks` for each view, in the order of the views."""
        tracks = Tracks.concatenate(sets)
        views = np.repeat(np.arange(len(sets)), [len(each) for each in sets])
        W = whitening(tracks.rays, tracks.covariance)
        by_pixel = W @ np.swapaxes(tangent_basis(tracks.rays), 1, 2)
        for camera, lens in enumerate(lenses):
            in_camera = tracks.cameras == camera
            by_pixel[in_camera] @= invert_2x2(lens.jacobian(tracks.rays[in_camera]))
        return cls(
            ids=tracks.ids,
            views=views,
            cameras=tracks.cameras,
            pixels=tracks.pixels,
            pixel_whitening=by_pixel,
            rays=tracks.rays,
            whitening=W,
        )

    @property
    def has_ray(self) -> Bools:
        """(N,) The mask of pixels that lie in the domain of their lens."""
        return np.asarray(self.whitening.any(axis=(1, 2)))

    def with_lenses(self, lenses: Sequence[Lens]) -> Self:
        """Return a copy whose rays are unprojected from the same pixels through other lenses."""
        rays = np.empty_like(self.rays)
        W = np.empty_like(self.whitening)
        for camera, lens in enumerate(lenses):
            in_camera = self.cameras == camera
            unprojected, valid = lens.unproject(self.pixels[in_camera])
            jacobians = np.nan_to_num(lens.jacobian(unprojected)) * valid[:, None, None]
            rays[in_camera] = unprojected
            W[in_camera] = self.pixel_whitening[in_camera] @ jacobians @ tangent_basis(unprojected)
        return replace(self, rays=rays, whitening=W)

    def observations(self, T_body_cams: Floats) -> Observations:
        """Return the rays in the body frame, in the same order."""
        R_cam_body = np.swapaxes(T_body_cams[:, :3, :3], 1, 2)[self.cameras]
        rays = np.einsum("ni,nij->nj", self.rays, R_cam_body)
        origins = T_body_cams[self.cameras, :3, 3]
        return Observations(self.ids, self.views, origins, rays, self.whitening @ R_cam_body)

    def usable(self) -> Self:
        """Return the rows sorted by id, without the scene points that have a single ray."""
        ordered = self[np.argsort(self.ids, kind="stable")]
        _, rows, counts = np.unique(ordered.ids, return_inverse=True, return_counts=True)
        return ordered[(counts[rows] > 1) | (ordered.ids < 0)]

    def in_views(self, views: Ints) -> Self:
        """Return the rows of `views`, which must ascend, with the views renumbered from 0."""
        chosen = self[np.isin(self.views, views)]
        return replace(chosen, views=np.searchsorted(views, chosen.views))
