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


class GnssUnit:
    """Its poses if it gives any, and else its fixes."""

    def __init__(self, rig: Rig, footage: TrackedRecording, config: GnssConfig) -> None:
        self._rig = rig
        self._footage = footage
        self._receiver = Receiver(config)
        self.has_attitude = any(isinstance(each, GnssPose) for each in footage.gnss)
        readings = filter(None, map(self._receiver.read, footage.gnss))
        self._readings = [each for each in readings if each.is_pose == self.has_attitude]
        for warning in self._receiver.warnings:
            log.warning(warning)

    def extended(self, freedom: ParameterMask) -> ParameterMask:
        """With the unit's lever arm, its delay and, if it has one, its boresight set free."""
        rig = self._rig
        links = 6 * len(freedom.start.links)
        T_body_unit = rig.T_body_ins if self.has_attitude else pose(None, rig.antenna)
        start = freedom.start.with_gnss(inverse(rig.T_body_cams[0]) @ T_body_unit)
        sigmas = np.insert(freedom.sigmas, links, np.zeros(6))
        parts = "pose" if self.has_attitude else "position", "delay"
        return ParameterMask(start, sigmas, freedom.baselines).but(
            (f"{GNSS}.{p}", FREE) for p in parts
        )

    def adjusted(
        self, surveyed: Reconstruction, freedom: ParameterMask, control: GroundControl | None = None
    ) -> Reconstruction:
        """Rays, readings and control points in a single step; `freedom` must be `extended`.

        A rough step comes first. It finds the delay, the false readings and the rays' drift.
        """
        solution = surveyed.solution
        noise = surveyed.solution.variance_factor**0.5
        readings = self._along(surveyed, delay=0.0)
        parameters = solution.block.parameters.with_gnss(freedom.start.links[-1])
        rescale = solution.problem.gauge is Gauge.SIMILAR
        block = readings.aligned(replace(solution.block, parameters=parameters), rescale)
        block = replace(block, parameters=freedom.applied(block.parameters))
        alone = Problem(
            solution.problem.observations, freedom.free, freedom.constraints(), Gauge.ANCHORED
        )
        alone = replace(alone, noise=noise)
        loose = replace(alone, constraints=[*alone.constraints, readings], drift=_ROUGH_DRIFT)
        rough = adjust(block, loose, rounds=1)
        rows = readings.plain_rows(block).weighted(
            readings.weights(readings.plain_rows(rough.block))
        )
        drift = drift_factor(block, alone, noise, rows)

        readings = self._along(replace(surveyed, solution=rough), rough.block.parameters.delay)
        block = rough.block
        seen = rough.problem.observations
        evidence = [*alone.constraints, readings]
        if control:
            places = control.surveyed(self._receiver.origin)
            view_ns = self._view_ns(surveyed)
            marked = control.observations(view_ns, block.parameters.lenses, noise)
            block = replace(block, marks=places.places)
            seen = ImageObservations.concatenate([seen, marked])
            evidence.append(places)
        problem = replace(alone, observations=seen, constraints=evidence, drift=drift)
        return replace(surveyed, solution=adjust(block, problem, rounds=2 if control else 1))

    def _along(self, surveyed: Reconstruction, delay: float) -> GnssObservations:
        path = DensePath(self._footage, surveyed)
        return GnssObservations.of(self._readings, path, self._view_ns(surveyed), delay)

    def _view_ns(self, surveyed: Reconstruction) -> Ints:
        return self._footage.t_ns[surveyed.keyframes]
