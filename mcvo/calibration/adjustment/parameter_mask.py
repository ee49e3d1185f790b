"""Which parameters are fixed, free or known roughly, as the user names them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Self

import numpy as np

from mcvo.calibration.adjustment.block import EXACT, Constraint
from mcvo.calibration.adjustment.parameters import POSE_PARTS, CalibrationParameters
from mcvo.calibration.adjustment.priors import CameraDistance, ParameterPrior
from mcvo.core.arrays import Bools, Floats
from mcvo.errors import InputError
from mcvo.geometry.poses import distance

FIXED = 0.0
FREE = np.inf
Choices = Iterable[tuple[str, float]]
"""Names, each with FIXED, FREE or a standard deviation in degrees, metres, pixels or seconds."""

_GROUPS = {
    "rotation": ("r[xyz]",),
    "position": ("[xyz]",),
    "pose": POSE_PARTS,
    "focal": ("f[xy]",),
    "centre": ("c[xy]",),
    "distortion": ("k*",),
    "lens": ("[fc][xy]", "k*"),
}
_LOOSE = np.array([1.0, 1.0, 1.0, 2.0, 2.0, 2.0])
"""Radians and metres. A free link is held this loosely, or singular motion would let it wander."""
_LOOSE_DELAY = 0.05


@dataclass(frozen=True)
class ParameterMask:
    """For each parameter, the standard deviation of its starting value."""

    start: CalibrationParameters
    sigmas: Floats
    baselines: Mapping[int, float] = field(default_factory=dict)
    """The same for the lengths of some links, by sensor."""

    @classmethod
    def none(cls, start: CalibrationParameters) -> Self:
        """Everything is fixed."""
        return cls(start, np.zeros(len(start)))

    def but(self, choices: Choices) -> Self:
        """With some parameters treated otherwise; of two choices for one, the later holds.

        A name is SENSOR.PART, or PART for all sensors, and may hold wildcards.
        """
        sigmas = self.sigmas.copy()
        baselines = dict(self.baselines)
        labels = [label.split(".") for label in self.start.labels]
        cameras = self.start.names[: len(self.start.lenses)]
        for name, sigma in choices:
            sensors, _, part = name.strip().lower().rpartition(".")
            patterns = _GROUPS.get(part, (part,))
            columns = [
                column
                for column, (sensor, own) in enumerate(labels)
                if fnmatchcase(sensor, sensors or "*")
                and any(fnmatchcase(own, p) for p in patterns)
            ]
            links = [i for i, camera in enumerate(cameras) if fnmatchcase(camera, sensors or "*")]
            if part == "baseline" and any(links):
                baselines |= dict.fromkeys(filter(None, links), sigma)
            elif not columns:
                raise InputError(
                    f"there is no parameter {name!r}; write SENSOR.PART with one of "
                    f"{', '.join(self.start.names)} and one of {', '.join(_GROUPS)}, baseline, "
                    f"{', '.join(POSE_PARTS)}, fx, fy, cx, cy, k1, k2..."
                )
            for column in columns:
                sigmas[column] = np.radians(sigma) if labels[column][1][0] == "r" else sigma
        sigmas[:6] = FIXED  # The root is the frame that all others are given in.
        return replace(self, sigmas=sigmas, baselines=baselines)

    @property
    def free(self) -> Bools:
        """Which parameters the adjustment may change."""
        return self.sigmas > 0

    @property
    def gives_scale(self) -> bool:
        """Whether any length is known."""
        lengths = self.start.links[:, :3, 3]
        known = self.sigmas[: 6 * len(lengths)].reshape(-1, 6)[:, 3:] < FREE
        return bool(np.any(known & (np.abs(lengths) > 0.01))) or any(
            sigma < FREE for sigma in self.baselines.values()
        )

    def constraints(self) -> list[Constraint]:
        """The priors."""
        start = self.start
        sigmas = self.sigmas.copy()
        loose = np.tile(_LOOSE, len(start.names))
        sigmas[: len(loose)] = np.minimum(sigmas[: len(loose)], loose)
        sigmas[-1] = min(sigmas[-1], _LOOSE_DELAY)
        known = self.free & (sigmas < FREE)
        lengths = [
            CameraDistance(start.parents[i], i, distance(start.links[i]), max(sigma, EXACT))
            for i, sigma in self.baselines.items()
            if sigma < FREE
        ]
        return [ParameterPrior(start, np.eye(len(start))[known] / sigmas[known, None]), *lengths]

    def applied(self, parameters: CalibrationParameters) -> CalibrationParameters:
        """`parameters`, with those that are fixed at their starting values."""
        return self.start.plus(parameters.minus(self.start) * self.free)
