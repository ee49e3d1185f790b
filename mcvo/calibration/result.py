"""A finished calibration: the rig, how well it is known, and the files that say so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mcvo.calibration.adjustment.deviations import parameter_sigmas
from mcvo.calibration.adjustment.observability import Undetermined
from mcvo.calibration.adjustment.parameters import GNSS, POSE_PARTS, CalibrationParameters
from mcvo.calibration.adjustment.solver import Solution
from mcvo.calibration.rig.motion_types import MotionType
from mcvo.core.arrays import Floats
from mcvo.formats.rigs import write_camchain
from mcvo.formats.rigs.deviations import rounded
from mcvo.formats.rigs.kalibr_lenses import lens_keys
from mcvo.report.calibration import CalibrationSummary, ParameterEstimate, Residuals
from mcvo.rig import Rig

_UNITS = {"r": ("deg", 180 / np.pi), "x": ("mm", 1e3), "y": ("mm", 1e3), "z": ("mm", 1e3)}
_UNITS |= {"f": ("px", 1.0), "c": ("px", 1.0), "k": ("", 1.0), "d": ("ms", 1e3)}
"""By the first letter of a parameter's name: the unit in which people read it."""


@dataclass(frozen=True)
class CalibrationResult:
    """What every command comes to."""

    rig: Rig
    solution: Solution
    start: CalibrationParameters | None = None
    """What the user gave, if anything."""
    undetermined: Mapping[str, str] = field(default_factory=dict)
    """By parameter, what keeps its starting value."""
    motion: MotionType | None = None
    notes: Sequence[str] = ()
    others: Sequence[ParameterEstimate] = ()
    """What was estimated outside the adjustment."""
    keys: Mapping[str, Any] = field(default_factory=dict)
    """More for the camchain's `calibration` section."""
    scale: Sequence[str] = ()
    """The length, if any, that was kept because images alone cannot determine one."""

    @cached_property
    def sigmas(self) -> Floats:
        """Of the parameters: 0 if fixed, and infinite if undetermined."""
        unknown = [label in self.undetermined for label in self.solution.block.parameters.labels]
        return np.where(unknown, np.inf, parameter_sigmas(self.solution))

    def write(self, path: Path, command: str) -> None:
        """The camchain, with standard deviations."""
        parameters = self.solution.block.parameters
        sigmas = self.sigmas
        extra: dict[str, dict[str, Any]] = {name: {} for name in parameters.names}
        for sensor, name in enumerate(parameters.names[1:], 1):
            rotation, position = np.split(sigmas[parameters.link_columns(sensor)], 2)
            extra[name]["pose_std"] = {
                "relative_to": parameters.names[parameters.parents[sensor]],
                "rotation_deg": rounded(np.degrees(rotation)),
                "position_m": rounded(position),
            }
        for camera, lens in enumerate(parameters.lenses):
            if (own := sigmas[parameters.lens_columns(camera)]).any():
                keys = lens_keys(lens.with_parameters(own))
                for key in ("intrinsics", "distortion_coeffs"):
                    extra[parameters.names[camera]][f"{key}_std"] = rounded(keys[key])
        extra["calibration"] = {
            "command": command,
            "variance_factor": rounded([self.solution.variance_factor])[0],
            "rms_px": rounded([self.findings().residuals.rms])[0],
            **({"motion": self.motion.name.lower()} if self.motion else {}),
            "undetermined": [*self.undetermined, *self.scale],
            **self.keys,
        }
        # The deviations that came with the starting values describe those.
        cameras = tuple(replace(camera, sigmas=None) for camera in self.rig.cameras)
        write_camchain(path, replace(self.rig, cameras=cameras), extra)

    def findings(self) -> CalibrationSummary:
        """For the terminal and the report."""
        solution = self.solution
        seen = self.solution.problem.observations
        notes = list(self.notes)
        notes += [
            f"{name} is undetermined, as images have no scale; it is kept, and sets all lengths"
            for name in self.scale
        ]
        if self.undetermined:
            kept = "; ".join(self.undetermined.values())
            advice = self.motion.advice if self.motion else "show the target in more poses"
            notes.insert(0, f"undetermined, and kept as at the start: {kept}. To mend it, {advice}")
        return CalibrationSummary(
            self.rig,
            [*self._estimates(), *self.others],
            solution.variance_factor,
            Residuals(seen.views, seen.cameras, seen.pixels, solution.pixel_residuals),
            solution.block.poses,
            self.motion.value if self.motion else None,
            notes,
        )

    def _estimates(self) -> list[ParameterEstimate]:
        parameters = self.solution.block.parameters
        blank = tuple(lens.with_parameters(0 * lens.parameters) for lens in parameters.lenses)
        identity = np.tile(np.eye(4), (len(parameters.links), 1, 1))
        values = parameters.minus(replace(parameters, links=identity, lenses=blank, delay=0.0))
        changes = parameters.minus(self.start) if self.start else np.full(len(values), np.nan)
        figures = np.column_stack([values, self.sigmas, changes])
        estimates = []
        for column in np.flatnonzero(self.solution.problem.free).tolist():
            sensor, part = parameters.labels[column].split(".")
            unit, factor = _UNITS[part[0]]
            parent = parameters.names[parameters.parents[parameters.names.index(sensor)]]
            group = f"{sensor} in {parent}" if part in POSE_PARTS else f"{sensor} lens"
            group = f"{GNSS} time" if part == "delay" else group
            estimates.append(ParameterEstimate(group, part, unit, *(factor * figures[column])))
        return estimates


def named(found: Sequence[Undetermined]) -> dict[str, str]:
    """As `CalibrationResult.undetermined`."""
    return {item.name: item.description for item in found}


def with_parameters(rig: Rig, parameters: CalibrationParameters) -> Rig:
    """The rig with its lenses and relative poses replaced. The first camera stays in place."""
    poses = rig.T_body_cams[0] @ parameters.mounts
    cameras = zip(rig.cameras, parameters.lenses, poses, strict=False)
    return replace(rig, cameras=tuple(replace(c, lens=v, T_body_cam=T) for c, v, T in cameras))
