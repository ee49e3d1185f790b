"""`mcvo calibrate rig`: the cameras' relative poses from ordinary motion."""

from collections.abc import Sequence
from dataclasses import replace

from mcvo.calibration.adjustment import Gauge, Solution, adjust
from mcvo.calibration.determinacy import hold_undetermined
from mcvo.calibration.footage import Footage
from mcvo.calibration.freedom import FIXED, FREE, Choices, Freedom
from mcvo.calibration.gnss_unit import GnssUnit
from mcvo.calibration.layout import Layout
from mcvo.calibration.maps import scaled
from mcvo.calibration.motions import Motion, classify
from mcvo.calibration.outcome import Outcome, named, with_parameters
from mcvo.calibration.parameters import GNSS, Parameters
from mcvo.calibration.priors import CameraDistance
from mcvo.calibration.survey import Say, Survey, survey
from mcvo.config import GnssConfig
from mcvo.errors import InputError
from mcvo.geometry.poses import distance
from mcvo.rig import Rig

NO_SCALE = (
    "nothing gives the scale: no stereo pair's baseline is fixed and there is no GNSS; measure "
    "the distance between two cameras and add it, as in --distance cam0,cam1=0.35"
)
_LEVER_ARM_SIGMA = 0.5
"""In metres. GNSS is here for the scale, and the antenna need not have been measured."""


def rig_freedom(
    layout: Layout, start: Parameters, choices: Choices, distances: Sequence[CameraDistance]
) -> Freedom:
    """All relative poses are free. Unless a distance is given, the first baseline is the scale."""
    pairs = [group[1] for group in layout.groups if len(group) > 1 and not distances]
    datum = [(f"cam{camera}.baseline", FIXED) for camera in pairs[:1]]
    return Freedom.none(start).but([("pose", FREE), *datum, *choices])


def calibrate_rig(
    rig: Rig, layout: Layout, footage: Footage, freedom: Freedom, say: Say,
    distances: Sequence[CameraDistance] = (), gnss: GnssConfig | None = None,
) -> Outcome:  # fmt: skip
    """`rig` holds the starting values, which matter only for what is fixed or undetermined."""
    if not (freedom.gives_scale or distances or footage.gnss):
        raise InputError(NO_SCALE)
    surveyed = survey(footage, layout, freedom, say)
    solution, start = surveyed.solution, freedom.start
    if distances:
        solution = _with_distances(solution, distances)
    elif not freedom.gives_scale:
        say("Taking the scale from GNSS")
        solution, start = _with_gnss(rig, footage, surveyed, freedom, gnss or GnssConfig())
    solution, found = hold_undetermined(solution, start)
    undetermined = named([item for item in found if not item.name.startswith(GNSS)])
    motion, notes = classify(solution.block.poses), []
    if motion is not Motion.GENERAL and not undetermined:
        notes.append(
            f"the motion is singular ({motion.value}) and leaves {motion.leaves_open} "
            "undetermined; only what the cameras saw in common supplies it. To check that, "
            f"{motion.advice}"
        )
    calibrated = with_parameters(rig, solution.block.parameters)
    kept = [f"cam{i}.baseline" for i, sigma in freedom.baselines.items() if sigma == FIXED]
    return Outcome(calibrated, solution, start, undetermined, motion, notes, scale=kept[:1])


def _with_distances(solution: Solution, distances: Sequence[CameraDistance]) -> Solution:
    block, known = solution.block, distances[0]
    if solution.problem.gauge is Gauge.SIMILAR:
        mounts = block.parameters.mounts
        factor = known.metres / max(distance(mounts[known.first] - mounts[known.second]), 1e-6)
        parameters = replace(block.parameters, links=scaled(block.parameters.links, factor))
        block = replace(block, parameters=parameters, poses=scaled(block.poses, factor))
    evidence = [*solution.problem.evidence, *distances]
    return adjust(block, replace(solution.problem, evidence=evidence, gauge=Gauge.RIGID), rounds=1)


def _with_gnss(
    rig: Rig, footage: Footage, surveyed: Survey, freedom: Freedom, config: GnssConfig
) -> tuple[Solution, Parameters]:
    unit = GnssUnit(rig, footage, config)
    freedom = unit.extended(freedom).but([(f"{GNSS}.position", _LEVER_ARM_SIGMA)])
    return unit.adjusted(surveyed, freedom).solution, freedom.start
