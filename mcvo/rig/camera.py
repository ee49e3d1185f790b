"""One camera of the rig."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcvo.arrays import Bools, Floats, Pose
from mcvo.rig.lens import Lens


@dataclass(frozen=True, eq=False)
class Camera:
    """A lens, a sensor of `width` x `height` pixels, and their place on the rig."""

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

    def project(self, rays: Floats) -> tuple[Floats, Bools]:
        """Pixels (..., 2) of unit rays (..., 3) in the camera's frame, and which are in view."""
        pixels, valid = self.lens.project(rays)
        return pixels, valid & self._sees(pixels, rays)

    def unproject(self, pixels: Floats) -> tuple[Floats, Bools]:
        """Unit rays (N, 3) of pixels (N, 2), and which are in view."""
        rays, valid = self.lens.unproject(pixels)
        return rays, valid & self._sees(pixels, rays)

    @cached_property
    def sample_rays(self) -> Floats:
        """The rays (N, 3) of a coarse grid over the visible part of the image."""
        u, v = np.meshgrid(np.linspace(0, self.width - 1, 33), np.linspace(0, self.height - 1, 25))
        rays, visible = self.unproject(np.column_stack([u.ravel(), v.ravel()]))
        return rays[visible]

    @cached_property
    def pixel_angle(self) -> float:
        """The angle that a pixel spans at the image centre, in radians."""
        J = self.lens.jacobian(np.array([[0.0, 0.0, 1.0]]))[0]
        return float(abs(np.linalg.det(J)) ** -0.5)

    def _sees(self, pixels: Floats, rays: Floats) -> Bools:
        u, v = pixels[..., 0], pixels[..., 1]
        inside = (u >= -0.5) & (u <= self.width - 0.5) & (v >= -0.5) & (v <= self.height - 0.5)
        if self.field_of_view is not None:
            inside &= rays[..., 2] >= np.cos(self.field_of_view / 2)
        return inside
