"""What a calibration estimates, as one vector with a name for each number."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mcvo.core.arrays import Floats, Ints, Pose, as_kernel_array
from mcvo.geometry.poses import inverse, rotation_log
from mcvo.rig import Lens
from mcvo.rig.links import chained_mounts, mounts_by_links, stepped_links

POSE_PARTS = ("rx", "ry", "rz", "x", "y", "z")
GNSS = "gnss"


@dataclass(frozen=True)
class CalibrationParameters:
    """The poses of S sensors, the lenses of those that are cameras, and the GNSS unit's delay.

    The sensors form a tree whose root, the first camera, is the body of the adjustment. A link is a
    sensor's pose in its parent, so a stereo pair can move as one while its own link stays fixed.
    Steps of a link's rotation and position are along its parent's axes.
    """

    names: tuple[str, ...]
    parents: tuple[int, ...]
    """The index of each sensor's parent. The root is its own parent."""
    links: Floats
    """(S, 4, 4) `T_parent_sensor`."""
    lenses: tuple[Lens, ...]
    delay: float = 0.0
    """Seconds by which the GNSS unit stamps a moment later than the cameras do."""

    @classmethod
    def of(cls, T_body_cams: Floats, parents: tuple[int, ...], lenses: tuple[Lens, ...]) -> Self:
        """Build from the cameras' poses (S, 4, 4) in any common frame."""
        names = tuple(f"cam{index}" for index in range(len(lenses)))
        return cls(names, parents, inverse(T_body_cams[list(parents)]) @ T_body_cams, lenses)

    def with_gnss(self, T_root_gnss: Pose) -> Self:
        """Return a copy with an INS unit or an antenna added as the last sensor."""
        links = np.array([*self.links, T_root_gnss])
        return replace(self, names=(*self.names, GNSS), parents=(*self.parents, 0), links=links)

    @cached_property
    def labels(self) -> list[str]:
        """The name of each number, such as cam1.rx, cam0.fx, cam0.k2 or gnss.delay."""
        labels = [f"{name}.{part}" for name in self.names for part in POSE_PARTS]
        for name, lens in zip(self.names, self.lenses, strict=False):
            coefficients = (f"k{i + 1}" for i in range(len(lens.coefficients)))
            labels += [f"{name}.{part}" for part in ("fx", "fy", "cx", "cy", *coefficients)]
        return [*labels, f"{GNSS}.delay"]

    def __len__(self) -> int:
        return len(self.labels)

    def link_columns(self, sensor: int) -> Ints:
        """Return the columns (6,) of a link's rotation and position."""
        return 6 * sensor + np.arange(6)

    def lens_columns(self, camera: int) -> Ints:
        """Return the columns of a camera's `Lens.parameters`."""
        first = self.labels.index(f"{self.names[camera]}.fx")
        return first + np.arange(len(self.lenses[camera].parameters))

    @cached_property
    def mounts(self) -> Floats:
        """(S, 4, 4) `T_root_sensor` of each sensor."""
        return chained_mounts(as_kernel_array(self.links), np.array(self.parents))

    @cached_property
    def mounts_by_links(self) -> Floats:
        """(6 S, 6 S) The Jacobian of the `mounts`, perturbed as `T @ exp(xi)`, by the links."""
        J = mounts_by_links(as_kernel_array(self.links), np.array(self.parents))
        J[:, :6] = 0.0  # The root is the body.
        return J

    def plus(self, step: Floats) -> Self:
        """Return a copy moved by `step`. A lens that does not change stays the same object."""
        link_steps = step[: 6 * len(self.links)].reshape(-1, 6)
        links = stepped_links(as_kernel_array(self.links), as_kernel_array(link_steps))
        changes = (step[self.lens_columns(camera)] for camera in range(len(self.lenses)))
        lenses = tuple(
            lens.with_parameters(lens.parameters + change) if change.any() else lens
            for lens, change in zip(self.lenses, changes, strict=True)
        )
        return replace(self, links=links, lenses=lenses, delay=self.delay + step[-1])

    def minus(self, other: Self) -> Floats:
        """Return the step that leads from `other` to these parameters."""
        links = [
            [*rotation_log(T[:3, :3] @ T_other[:3, :3].T), *(T - T_other)[:3, 3]]
            for T, T_other in zip(self.links, other.links, strict=True)
        ]
        lenses = (
            lens.parameters - other_lens.parameters
            for lens, other_lens in zip(self.lenses, other.lenses, strict=True)
        )
        return np.concatenate([*links, *lenses, [self.delay - other.delay]])
