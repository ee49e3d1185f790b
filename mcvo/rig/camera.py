"""One camera of the rig."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mcvo.core.arrays import Bools, Floats, Image, Pose
from mcvo.errors import InputError
from mcvo.rig.lens import Lens, equidistant_rays


@dataclass(frozen=True, eq=False)
class CameraSigmas:
    """The standard deviations that a rig file states for a camera; NaN where it states none."""

    relative_to: int | None = None
    """The camera against which `link` and `time_shift` are known, or None for the body."""
    link: Floats = field(default_factory=lambda: np.full(6, np.nan))
    """Rotation in radians, then position in metres, along that frame's axes."""
    intrinsics: Floats = field(default_factory=lambda: np.full(4, np.nan))
    """fx, fy, cx and cy, in pixels."""
    time_shift: float = np.nan
    """The standard deviation of the time shift, in seconds."""


@dataclass(frozen=True, eq=False)
class Camera:
    """A lens, a sensor of `width` x `height` pixels, and their pose on the rig."""

    name: str
    lens: Lens
    width: int
    height: int
    T_body_cam: Pose = field(default_factory=lambda: np.eye(4))
    topic: str | None = None
    time_shift_ns: int = 0
    """Kalibr's shift: t_imu = t_cam + time_shift_ns."""
    field_of_view: float | None = None
    """The full angle of the lens's image circle in radians, if known."""
    mask: Bools | None = None
    """(height, width), True where the image may be used."""
    sigmas: CameraSigmas | None = None
    readout: float = 0.0
    """Seconds from the first row's exposure to the last one's. A stamp is the middle row's."""
    crop: tuple[int, int, int, int] | None = None
    """x, y, width and height of its part of an image that several cameras share."""

    def project(self, rays: Floats) -> tuple[Floats, Bools]:
        """Return the pixels (..., 2) of unit rays (..., 3) in its frame, and which are in view."""
        pixels, valid = self.lens.project(rays)
        return pixels, valid & self._is_inside(pixels, rays)

    def unproject(self, pixels: Floats) -> tuple[Floats, Bools]:
        """Return the unit rays (N, 3) of pixels (N, 2), and which are in view."""
        rays, valid = self.lens.unproject(pixels)
        return rays, valid & self._is_inside(pixels, rays)

    def check_size(self, image: Image) -> None:
        """Raise InputError unless an image has the calibrated size."""
        if image.shape != (self.height, self.width):
            raise InputError(
                f"{self.name} delivers {image.shape[1]} x {image.shape[0]} images but is "
                f"calibrated for {self.width} x {self.height}; use the matching rig file"
            )

    def resized(self, width: int, height: int) -> "Camera":
        """Return the camera whose images are this one's, scaled to another size."""
        scales = np.tile([width / self.width, height / self.height], 2)
        corner = np.array([0.0, 0.0, 0.5, 0.5])
        fx, fy, cx, cy = ((self.lens.parameters[:4] + corner) * scales - corner).tolist()
        mask = self.mask
        sigmas = self.sigmas
        if mask is not None:
            rows = ((np.arange(height) + 0.5) / scales[1]).astype(int)
            columns = ((np.arange(width) + 0.5) / scales[0]).astype(int)
            mask = mask[np.ix_(rows, columns)]
        if sigmas:
            sigmas = replace(sigmas, intrinsics=sigmas.intrinsics * scales)
        lens = replace(self.lens, fx=fx, fy=fy, cx=cx, cy=cy)
        return replace(self, lens=lens, width=width, height=height, mask=mask, sigmas=sigmas)

    def in_view(self, rays: Floats) -> Bools:
        """Return which rays (..., 3) meet the image inside its `image_circle`."""
        return self.project(rays)[1] & (rays[..., 2] >= float(np.cos(self.image_circle / 2)))

    @cached_property
    def image_circle(self) -> float:
        """The `field_of_view` in radians, or an estimate of it: a fisheye has dark corners.

        Past 180 degrees, the circle is taken to end at the farthest of the image's four edges.
        """
        if self.field_of_view is not None:
            return self.field_of_view
        along_axes = np.linspace(0, np.pi, 721)[:, None, None] * [[1, 0], [-1, 0], [0, 1], [0, -1]]
        rays = equidistant_rays(along_axes)
        return float(2 * np.arccos(rays[self.project(rays)[1], 2].min(initial=0.0)))

    @cached_property
    def sample_rays(self) -> Floats:
        """The rays (N, 3) of a coarse grid over the visible part of the image."""
        u, v = np.meshgrid(np.linspace(0, self.width - 1, 33), np.linspace(0, self.height - 1, 25))
        rays, visible = self.unproject(np.column_stack([u.ravel(), v.ravel()]))
        return rays[visible & self.in_view(rays)]

    @cached_property
    def pixel_angle(self) -> float:
        """The angle that a pixel spans at the image centre, in radians."""
        J = self.lens.jacobian(np.array([[0.0, 0.0, 1.0]]))[0]
        return float(abs(np.linalg.det(J)) ** -0.5)

    def _is_inside(self, pixels: Floats, rays: Floats) -> Bools:
        """Return which pixels lie on the sensor, with their rays inside the `field_of_view`."""
        u = pixels[..., 0]
        v = pixels[..., 1]
        inside = (u >= -0.5) & (u <= self.width - 0.5) & (v >= -0.5) & (v <= self.height - 0.5)
        if self.field_of_view is not None:
            inside &= rays[..., 2] >= np.cos(self.field_of_view / 2)
        return inside
