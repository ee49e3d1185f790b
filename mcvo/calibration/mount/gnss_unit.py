"""The GNSS unit as one more sensor of the block."""

import logging
from dataclasses import replace

import numpy as np

from mcvo.backend.gnss.receiver import Receiver
from mcvo.calibration.adjustment.image_observations import ImageObservations
from mcvo.calibration.adjustment.parameter_mask import FREE, ParameterMask
from mcvo.calibration.adjustment.parameters import GNSS
from mcvo.calibration.adjustment.solver import Gauge, Problem, adjust
from mcvo.calibration.mount.dense_path import DensePath
from mcvo.calibration.mount.gnss_observations import GnssObservations
from mcvo.calibration.mount.ground_control import GroundControl
from mcvo.calibration.mount.ray_weighting import drift_factor
from mcvo.calibration.rig.reconstruction import Reconstruction
from mcvo.calibration.rig.tracked_recording import TrackedRecording
from mcvo.config import GnssConfig
from mcvo.core.arrays import Ints
from mcvo.geometry.poses import inverse, pose
from mcvo.measurements import GnssPose
from mcvo.rig import Rig

log = logging.getLogger("mcvo")
_ROUGH_DRIFT = 10.0
"""The factor on the rays' deviations in the first pass, large so that GNSS governs the path."""


class GnssUnit:
    """A GNSS unit's readings: its poses if it gives any, and otherwise its fixes."""

    def __init__(self, rig: Rig, recording: TrackedRecording, config: GnssConfig) -> None:
        self._rig = rig
        self._recording = recording
        self._receiver = Receiver(config)
        self.has_attitude = any(isinstance(each, GnssPose) for each in recording.gnss)
        readings = filter(None, map(self._receiver.read, recording.gnss))
        self._readings = [each for each in readings if each.is_pose == self.has_attitude]
        for warning in self._receiver.warnings:
            log.warning(warning)

    def extended(self, mask: ParameterMask) -> ParameterMask:
        """Return `mask` with the unit added: its lever arm, delay and any boresight are free."""
        rig = self._rig
        links = 6 * len(mask.start.links)
        T_body_unit = rig.T_body_ins if self.has_attitude else pose(None, rig.antenna)
        start = mask.start.with_gnss(inverse(rig.T_body_cams[0]) @ T_body_unit)
        sigmas = np.insert(mask.sigmas, links, np.zeros(6))
        geometry = "pose" if self.has_attitude else "position"
        choices = [(f"{GNSS}.{geometry}", FREE), (f"{GNSS}.delay", FREE)]
        return ParameterMask(start, sigmas, mask.baselines).with_choices(choices)

    def adjusted(
        self,
        reconstruction: Reconstruction,
        mask: ParameterMask,
        control: GroundControl | None = None,
    ) -> Reconstruction:
        """Adjust rays, readings and control points jointly. `mask` must be `extended`.

        A rough pass comes first. It finds the delay, the outlying readings and the rays' drift.
        """
        solution = reconstruction.solution
        noise = reconstruction.solution.variance_factor**0.5
        readings = self._observations_along(reconstruction, delay=0.0)
        parameters = solution.block.parameters.with_gnss(mask.start.links[-1])
        rescale = solution.problem.gauge is Gauge.SIMILAR
        block = readings.aligned(replace(solution.block, parameters=parameters), rescale)
        block = replace(block, parameters=mask.applied(block.parameters))
        rays_only = Problem(
            solution.problem.observations,
            mask.free,
            mask.constraints(),
            gauge=Gauge.ANCHORED,
            noise=noise,
        )
        rough_problem = replace(
            rays_only, constraints=[*rays_only.constraints, readings], drift_factor=_ROUGH_DRIFT
        )
        rough = adjust(block, rough_problem, rounds=1)
        rows = readings.unweighted_rows(block).weighted(
            readings.weights(readings.unweighted_rows(rough.block))
        )
        drift = drift_factor(block, rays_only, noise, rows)

        readings = self._observations_along(
            replace(reconstruction, solution=rough), rough.block.parameters.delay
        )
        block = rough.block
        observations = rough.problem.observations
        constraints = [*rays_only.constraints, readings]
        if control:
            surveyed_points = control.surveyed(self._receiver.origin)
            view_ns = self._view_ns(reconstruction)
            control_observations = control.observations(view_ns, block.parameters.lenses, noise)
            block = replace(block, marks=surveyed_points.positions)
            observations = ImageObservations.concatenate([observations, control_observations])
            constraints.append(surveyed_points)
        problem = replace(
            rays_only, observations=observations, constraints=constraints, drift_factor=drift
        )
        return replace(reconstruction, solution=adjust(block, problem, rounds=2 if control else 1))

    def _observations_along(self, reconstruction: Reconstruction, delay: float) -> GnssObservations:
        path = DensePath(self._recording, reconstruction)
        return GnssObservations.of(self._readings, path, self._view_ns(reconstruction), delay)

    def _view_ns(self, reconstruction: Reconstruction) -> Ints:
        return self._recording.t_ns[reconstruction.keyframes]
