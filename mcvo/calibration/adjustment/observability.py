"""Finding what the data leave open, and keeping it at its starting value."""

from dataclasses import dataclass, replace

import numpy as np

from mcvo.calibration.adjustment.block import EXACT
from mcvo.calibration.adjustment.parameters import GNSS, CalibrationParameters
from mcvo.calibration.adjustment.priors import ParameterPrior
from mcvo.calibration.adjustment.solver import Solution, adjust
from mcvo.core.arrays import Floats, Ints
from mcvo.geometry.poses import angle, distance

_ROTATION_LIMIT = np.radians(0.25)
_POSITION_LIMIT = 0.01
"""In metres, and as a share of a link that is longer than one."""
_LEVER_ARM_LIMIT = 0.03
_LENS_LIMIT = 0.01
"""As a share of the focal length."""
_DELAY_LIMIT = 0.005
_ALONG_AXIS = 0.95
FAR_OFF = np.radians(60)
"""A starting rotation this far from the estimate is a placeholder, with no part worth keeping."""


@dataclass(frozen=True)
class Undetermined:
    """A direction among the parameters along which the standard deviation is past its limit."""

    name: str
    """Of the nearest single parameter."""
    description: str
    direction: Floats
    """A unit vector over all parameters."""


def hold_undetermined(
    solution: Solution, start: CalibrationParameters
) -> tuple[Solution, list[Undetermined]]:
    """Adjust again, with whatever is undetermined held where `start` has it."""
    found = find_undetermined(solution.block.parameters, solution.parameter_covariance)
    if not found:
        return solution, []
    start = _comparable(start, solution.block.parameters)
    directions = np.array([item.direction for item in found])
    # The others follow as the covariance says, so that the block stays consistent with its rays.
    across = solution.covariance[:, : len(start)] @ directions.T
    block = solution.block
    misses = directions @ solution.block.parameters.minus(start)
    block = block.plus(-across @ np.linalg.solve(directions @ across[: len(start)], misses))
    problem = replace(
        solution.problem,
        observations=solution.problem.observations.through(block.parameters.lenses),
        constraints=[*solution.problem.constraints, ParameterPrior(start, directions / EXACT)],
    )
    return adjust(block, problem, rounds=1), found


def find_undetermined(parameters: CalibrationParameters, covariance: Floats) -> list[Undetermined]:
    """The worst direction first. Holding it may determine others, which are then not listed."""
    found: list[Undetermined] = []
    groups = _groups(parameters)
    while True:
        spectra = [np.linalg.eigh(covariance[np.ix_(c, c)] / limit**2) for c, limit in groups]
        worst = int(np.argmax([values[-1] for values, _ in spectra]))
        values, vectors = spectra[worst]
        if values[-1] <= 1:
            return found
        found.append(_named(parameters, groups[worst][0], vectors[:, -1], found))
        across = covariance @ found[-1].direction
        covariance = covariance - np.outer(across, across) / (across @ found[-1].direction)


def _comparable(
    start: CalibrationParameters, estimate: CalibrationParameters
) -> CalibrationParameters:
    """`start`, with the estimate's rotations in place of those that are far off."""
    links = start.links.copy()
    for link, estimated in zip(links, estimate.links, strict=True):
        if angle(link.T @ estimated) > FAR_OFF:
            link[:3, :3] = estimated[:3, :3]
    return replace(start, links=links)


def _groups(parameters: CalibrationParameters) -> list[tuple[Ints, float]]:
    """Columns that share a unit, and the largest standard deviation of use for them."""
    groups = [(np.array([len(parameters) - 1]), _DELAY_LIMIT)]
    for sensor, (name, link) in enumerate(zip(parameters.names, parameters.links, strict=True)):
        rotation, position = np.split(parameters.link_columns(sensor), 2)
        limit = _LEVER_ARM_LIMIT if name == GNSS else _POSITION_LIMIT * max(distance(link), 1)
        groups += [(rotation, float(_ROTATION_LIMIT)), (position, limit)]
    for camera, lens in enumerate(parameters.lenses):
        columns = parameters.lens_columns(camera)[:4]
        groups += [(column, _LENS_LIMIT * lens.fx) for column in columns[:, None]]
    return groups


def _named(
    parameters: CalibrationParameters, columns: Ints, vector: Floats, earlier: list[Undetermined]
) -> Undetermined:
    taken = np.isin(np.array(parameters.labels)[columns], [item.name for item in earlier])
    nearest = int(np.argmax(np.abs(vector) - taken))
    vector = vector * np.copysign(1, vector[nearest])
    direction = np.zeros(len(parameters))
    direction[columns] = vector
    name = description = parameters.labels[columns[nearest]]
    if len(columns) == 3:
        sensor, is_position = divmod(int(columns[0]) // 3, 2)
        parent = parameters.names[parameters.parents[sensor]]
        axis = f"{parent}'s {'xyz'[nearest]} axis"
        if vector[nearest] < _ALONG_AXIS:
            axis = f"({', '.join(f'{part:.2f}' for part in vector)}) in {parent}'s frame"
        what = "position along" if is_position else "rotation about"
        description = f"{name}, the {what} {axis}"
    return Undetermined(name, description, direction)
