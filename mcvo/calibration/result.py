"""A finished calibration: the rig, its standard deviations, and the output file and summary."""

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
from mcvo.formats.rigs.deviations import round_sigmas
from mcvo.formats.rigs.kalibr_lenses import lens_keys
from mcvo.report.calibration import CalibrationSummary, ParameterEstimate, Residuals
from mcvo.rig import Rig

_UNITS = {
    "r": ("deg", 180 / np.pi),
    "x": ("mm", 1e3),
    "y": ("mm", 1e3),
    "z": ("mm", 1e3),
    "f": ("px", 1.0),
    "c": ("px", 1.0),
    "k": ("", 1.0),
    "d": ("ms", 1e3),
}
"""By the first letter of a parameter's name: the unit for display, and the factor to it."""


@dataclass(frozen=True)
class CalibrationResult:
    """The result of `mcvo calibrate lens`, `rig` or `mount`."""

    rig: Rig
    solution: Solution
    start: CalibrationParameters | None = None
    """The starting values that the user gave, if any."""
    undetermined: Mapping[str, str] = field(default_factory=dict)
    """By parameter label, a description of each direction that keeps its starting value."""
    motion: MotionType | None = None
    notes: Sequence[str] = ()
    extra_estimates: Sequence[ParameterEstimate] = ()
    """Estimates made outside the adjustment, such as the IMU's rotation."""
    keys: Mapping[str, Any] = field(default_factory=dict)
    """Extra keys for the camchain's `calibration` section."""
    scale: Sequence[str] = ()
    """The length, if any, that was kept because images alone cannot determine one."""

    @cached_property
    def sigmas(self) -> Floats:
        """The parameters' standard deviations: 0 if fixed, and infinite if undetermined."""
        unknown = [label in self.undetermined for label in self.solution.block.parameters.labels]
        return np.where(unknown, np.inf, parameter_sigmas(self.solution))

    def write(self, path: Path, command: str) -> None:
        """Write the camchain, with standard deviations."""
        parameters = self.solution.block.parameters
        sigmas = self.sigmas
        extra: dict[str, dict[str, Any]] = {name: {} for name in parameters.names}
        for sensor, name in enumerate(parameters.names[1:], 1):
            rotation, position = np.split(sigmas[parameters.link_columns(sensor)], 2)
            extra[name]["pose_std"] = {
                "relative_to": parameters.names[parameters.parents[sensor]],
                "rotation_deg": round_sigmas(np.degrees(rotation)),
                "position_m": round_sigmas(position),
            }
        for camera, lens in enumerate(parameters.lenses):
            lens_sigmas = sigmas[parameters.lens_columns(camera)]
            if lens_sigmas.any():
                keys = lens_keys(lens.with_parameters(lens_sigmas))
                for key in ("intrinsics", "distortion_coeffs"):
                    extra[parameters.names[camera]][f"{key}_std"] = round_sigmas(keys[key])
        extra["calibration"] = {
            "command": command,
            "variance_factor": round_sigmas([self.solution.variance_factor])[0],
            "rms_px": round_sigmas([self.summary().residuals.rms])[0],
            **({"motion": self.motion.name.lower()} if self.motion else {}),
            "undetermined": [*self.undetermined, *self.scale],
            **self.keys,
        }
        # The cameras' own deviations describe the starting values, so they are dropped.
        cameras = tuple(replace(camera, sigmas=None) for camera in self.rig.cameras)
        write_camchain(path, replace(self.rig, cameras=cameras), extra)

    def summary(self) -> CalibrationSummary:
        """Return the summary for the terminal and the report."""
        solution = self.solution
        observations = self.solution.problem.observations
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
            rig=self.rig,
            estimates=[*self._estimates(), *self.extra_estimates],
            variance_factor=solution.variance_factor,
            residuals=Residuals(
                observations.views,
                observations.cameras,
                observations.pixels,
                solution.pixel_residuals,
            ),
            poses=solution.block.poses,
            motion=self.motion.value if self.motion else None,
            notes=notes,
        )

    def _estimates(self) -> list[ParameterEstimate]:
        """Return each free parameter's value, deviation and change, in units for display."""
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
            if part == "delay":
                group = f"{GNSS} time"
            elif part in POSE_PARTS:
                group = f"{sensor} in {parent}"
            else:
                group = f"{sensor} lens"
            estimates.append(ParameterEstimate(group, part, unit, *(factor * figures[column])))
        return estimates


def descriptions_by_name(found: Sequence[Undetermined]) -> dict[str, str]:
    """Return the descriptions by name, for `CalibrationResult.undetermined`."""
    return {item.name: item.description for item in found}


def with_parameters(rig: Rig, parameters: CalibrationParameters) -> Rig:
    """Return the rig with new lenses and relative poses. The first camera keeps its pose."""
    poses = rig.T_body_cams[0] @ parameters.mounts
    cameras = tuple(
        replace(camera, lens=lens, T_body_cam=T)
        for camera, lens, T in zip(rig.cameras, parameters.lenses, poses, strict=False)
    )
    return replace(rig, cameras=cameras)
