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
"""The standard deviation of a parameter that keeps its starting value."""
FREE = np.inf
"""The standard deviation of a parameter of which nothing is known."""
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
_WEAK_LINK_SIGMAS = np.array([1.0, 1.0, 1.0, 2.0, 2.0, 2.0])
"""Radians and metres. A weak prior on each free link, which bounds it under singular motion."""
_WEAK_DELAY_SIGMA = 0.05
"""Seconds. A weak prior on a free GNSS delay, which bounds it where the motion does not."""
_MIN_SCALE_LENGTH = 0.01
"""Metres. A known coordinate of a link must be longer than this to give the scale."""


@dataclass(frozen=True)
class ParameterMask:
    """For each parameter, the standard deviation of its starting value."""

    start: CalibrationParameters
    sigmas: Floats
    baselines: Mapping[int, float] = field(default_factory=dict)
    """By sensor, the standard deviation in metres of the starting length of its link."""

    @classmethod
    def all_fixed(cls, start: CalibrationParameters) -> Self:
        """Return a mask in which every parameter is fixed."""
        return cls(start, np.zeros(len(start)))

    def with_choices(self, choices: Choices) -> Self:
        """Return a copy with `choices` applied; of two choices for a parameter, the later holds.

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
                for column, (sensor, own_part) in enumerate(labels)
                if fnmatchcase(sensor, sensors or "*")
                and any(fnmatchcase(own_part, pattern) for pattern in patterns)
            ]
            # The root, camera 0, has no link and so no baseline.
            links = [
                index
                for index, camera in enumerate(cameras)
                if index > 0 and fnmatchcase(camera, sensors or "*")
            ]
            if part == "baseline" and links:
                baselines |= dict.fromkeys(links, sigma)
            elif not columns:
                raise InputError(
                    f"there is no parameter {name!r}; write SENSOR.PART with one of "
                    f"{', '.join(self.start.names)} and one of {', '.join(_GROUPS)}, baseline, "
                    f"{', '.join(POSE_PARTS)}, fx, fy, cx, cy, k1, k2..."
                )
            for column in columns:
                is_rotation = labels[column][1][0] == "r"
                sigmas[column] = np.radians(sigma) if is_rotation else sigma
        sigmas[:6] = FIXED  # The root is the frame that all others are given in.
        return replace(self, sigmas=sigmas, baselines=baselines)

    @property
    def free(self) -> Bools:
        """The mask of parameters that the adjustment may change."""
        return self.sigmas > 0

    @property
    def gives_scale(self) -> bool:
        """Whether any length is known."""
        lengths = self.start.links[:, :3, 3]
        known = self.sigmas[: 6 * len(lengths)].reshape(-1, 6)[:, 3:] < FREE
        has_known_position = bool(np.any(known & (np.abs(lengths) > _MIN_SCALE_LENGTH)))
        return has_known_position or any(sigma < FREE for sigma in self.baselines.values())

    def constraints(self) -> list[Constraint]:
        """Return the priors on the parameters and on the baselines."""
        start = self.start
        sigmas = self.sigmas.copy()
        weak = np.tile(_WEAK_LINK_SIGMAS, len(start.names))
        sigmas[: len(weak)] = np.minimum(sigmas[: len(weak)], weak)
        sigmas[-1] = min(sigmas[-1], _WEAK_DELAY_SIGMA)
        known = self.free & (sigmas < FREE)
        lengths = [
            CameraDistance(start.parents[i], i, distance(start.links[i]), max(sigma, EXACT))
            for i, sigma in self.baselines.items()
            if sigma < FREE
        ]
        return [ParameterPrior(start, np.eye(len(start))[known] / sigmas[known, None]), *lengths]

    def applied(self, parameters: CalibrationParameters) -> CalibrationParameters:
        """Return `parameters` with the fixed ones reset to their starting values."""
        return self.start.plus(parameters.minus(self.start) * self.free)
