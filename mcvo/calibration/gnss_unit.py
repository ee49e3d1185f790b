"""The GNSS unit as one more sensor of the block."""

import logging
from dataclasses import replace

import numpy as np

from mcvo.backend.gnss.receiver import Receiver
from mcvo.calibration.adjustment import Gauge, Problem, adjust
from mcvo.calibration.control import Control
from mcvo.calibration.footage import Footage
from mcvo.calibration.freedom import FREE, Freedom
from mcvo.calibration.parameters import GNSS
from mcvo.calibration.path import DensePath
from mcvo.calibration.readings import Readings
from mcvo.calibration.sightings import Sightings
from mcvo.calibration.survey import Survey
from mcvo.config import GnssConfig
from mcvo.geometry.poses import inverse, pose
from mcvo.measurements import GnssPose
from mcvo.rig import Rig

log = logging.getLogger("mcvo")


class GnssUnit:
    """Its poses if it gives any, and else its fixes."""

    def __init__(self, rig: Rig, footage: Footage, config: GnssConfig) -> None:
        self._rig, self._footage, self._receiver = rig, footage, Receiver(config)
        self.has_attitude = any(isinstance(each, GnssPose) for each in footage.gnss)
        readings = filter(None, map(self._receiver.read, footage.gnss))
        self._readings = [each for each in readings if each.is_pose == self.has_attitude]
        for warning in self._receiver.warnings:
            log.warning(warning)

    def extended(self, freedom: Freedom) -> Freedom:
        """With the unit's lever arm, its delay and, if it has one, its boresight set free."""
        rig, links = self._rig, 6 * len(freedom.start.links)
        T_body_unit = rig.T_body_ins if self.has_attitude else pose(None, rig.antenna)
        start = freedom.start.with_gnss(inverse(rig.T_body_cams[0]) @ T_body_unit)
        sigmas = np.insert(freedom.sigmas, links, np.zeros(6))
        parts = "pose" if self.has_attitude else "position", "delay"
        return Freedom(start, sigmas, freedom.baselines).but((f"{GNSS}.{p}", FREE) for p in parts)

    def adjusted(
        self, surveyed: Survey, freedom: Freedom, control: Control | None = None
    ) -> Survey:
        """Rays, readings and control points in a single step; `freedom` must be `extended`.

        The path between the keyframes follows from the block, so the step is taken twice.
        """
        solution, view_ns = surveyed.solution, self._footage.t_ns[surveyed.keyframes]
        block, seen, evidence = solution.block, solution.problem.seen, freedom.evidence()
        readings = Readings.of(self._readings, DensePath(self._footage, surveyed), view_ns, 0.0)
        block = replace(block, parameters=block.parameters.with_gnss(freedom.start.links[-1]))
        block = readings.aligned(block, rescale=solution.problem.gauge is Gauge.SIMILAR)
        block = replace(block, parameters=freedom.applied(block.parameters))
        for is_last in (False, True):
            if control and is_last:
                evidence.append(places := control.surveyed(self._receiver.origin))
                noise, lenses = solution.variance_factor**0.5, block.parameters.lenses
                seen = Sightings.concatenate([seen, control.sightings(view_ns, lenses, noise)])
                block = replace(block, marks=places.places)
            path = DensePath(
                self._footage, replace(surveyed, solution=replace(solution, block=block))
            )
            readings = Readings.of(self._readings, path, view_ns, block.parameters.delay)
            problem = Problem(seen, freedom.free, [*evidence, readings], Gauge.ANCHORED)
            solution = adjust(block, problem, rounds=2 if control and is_last else 1)
            block, seen = solution.block, solution.problem.seen
        return replace(surveyed, solution=solution)
