"""Detection of unobservable directions among the parameters, which keep their starting values."""

from dataclasses import dataclass, replace

import numpy as np

from mcvo.calibration.adjustment.block import EXACT
from mcvo.calibration.adjustment.parameters import GNSS, CalibrationParameters
from mcvo.calibration.adjustment.priors import ParameterPrior
from mcvo.calibration.adjustment.solver import Solution, adjust
from mcvo.core.arrays import Floats, Ints
from mcvo.geometry.poses import angle, distance

_ROTATION_LIMIT = np.radians(0.25)
"""Radians. A link's rotation with a larger standard deviation is undetermined."""
_POSITION_LIMIT = 0.01
"""Metres, or a share of a link longer than 1 m. A less certain position is undetermined."""
_LEVER_ARM_LIMIT = 0.03
"""Metres. A GNSS lever arm with a larger standard deviation is undetermined."""
_LENS_LIMIT = 0.01
"""A share of the focal length. A less certain focal length or principal point is undetermined."""
_DELAY_LIMIT = 0.005
"""Seconds. A GNSS delay with a larger standard deviation is undetermined."""
_ALONG_AXIS = 0.95
"""The cosine from which a direction is described by its nearest axis, and not as a vector."""
PLACEHOLDER_ANGLE = np.radians(60)
"""Radians. A starting rotation this far from the estimate is a placeholder, and is not kept."""


@dataclass(frozen=True)
class Undetermined:
    """A direction among the parameters along which the standard deviation is past its limit."""

    name: str
    """The label of the single parameter nearest to the direction."""
    description: str
    direction: Floats
    """A unit vector over all parameters."""


def hold_undetermined(
    solution: Solution, start: CalibrationParameters
) -> tuple[Solution, list[Undetermined]]:
    """Adjust again with the undetermined directions held at `start`. Return those as well."""
    undetermined = find_undetermined(solution.block.parameters, solution.parameter_covariance)
    if not undetermined:
        return solution, []
    start = _without_placeholders(start, solution.block.parameters)
    directions = np.array([item.direction for item in undetermined])
    # The other unknowns move as the covariance says, so the block stays consistent with its rays.
    cross_covariance = solution.covariance[:, : len(start)] @ directions.T
    block = solution.block
    offsets = directions @ solution.block.parameters.minus(start)
    block = block.plus(
        -cross_covariance @ np.linalg.solve(directions @ cross_covariance[: len(start)], offsets)
    )
    problem = replace(
        solution.problem,
        observations=solution.problem.observations.with_lenses(block.parameters.lenses),
        constraints=[*solution.problem.constraints, ParameterPrior(start, directions / EXACT)],
    )
    return adjust(block, problem, rounds=1), undetermined


def find_undetermined(parameters: CalibrationParameters, covariance: Floats) -> list[Undetermined]:
    """Return the undetermined directions, the least certain first.

    Each is found with the earlier ones held, so a direction that those determine is not listed.
    """
    undetermined: list[Undetermined] = []
    groups = _column_groups(parameters)
    while True:
        spectra = [
            np.linalg.eigh(covariance[np.ix_(columns, columns)] / limit**2)
            for columns, limit in groups
        ]
        worst = int(np.argmax([values[-1] for values, _ in spectra]))
        values, vectors = spectra[worst]
        if values[-1] <= 1:
            return undetermined
        undetermined.append(_describe(parameters, groups[worst][0], vectors[:, -1], undetermined))
        cross_covariance = covariance @ undetermined[-1].direction
        covariance = covariance - np.outer(cross_covariance, cross_covariance) / (
            cross_covariance @ undetermined[-1].direction
        )


def _without_placeholders(
    start: CalibrationParameters, estimate: CalibrationParameters
) -> CalibrationParameters:
    """Return `start`, with the estimate's rotations in place of placeholders."""
    links = start.links.copy()
    for link, estimated in zip(links, estimate.links, strict=True):
        if angle(link.T @ estimated) > PLACEHOLDER_ANGLE:
            link[:3, :3] = estimated[:3, :3]
    return replace(start, links=links)


def _column_groups(parameters: CalibrationParameters) -> list[tuple[Ints, float]]:
    """Return groups of columns that share a unit, each with its limit of standard deviation."""
    groups = [(np.array([len(parameters) - 1]), _DELAY_LIMIT)]
    for sensor, (name, link) in enumerate(zip(parameters.names, parameters.links, strict=True)):
        rotation, position = np.split(parameters.link_columns(sensor), 2)
        limit = _LEVER_ARM_LIMIT if name == GNSS else _POSITION_LIMIT * max(distance(link), 1)
        groups += [(rotation, float(_ROTATION_LIMIT)), (position, limit)]
    for camera, lens in enumerate(parameters.lenses):
        columns = parameters.lens_columns(camera)[:4]
        groups += [(column, _LENS_LIMIT * lens.fx) for column in columns[:, None]]
    return groups


def _describe(
    parameters: CalibrationParameters, columns: Ints, vector: Floats, earlier: list[Undetermined]
) -> Undetermined:
    """Name the direction `vector` over `columns`, by a label that no `earlier` one has taken."""
    taken = np.isin(np.array(parameters.labels)[columns], [item.name for item in earlier])
    nearest = int(np.argmax(np.abs(vector) - taken))
    vector = vector * np.copysign(1, vector[nearest])
    direction = np.zeros(len(parameters))
    direction[columns] = vector
    name = parameters.labels[columns[nearest]]
    description = name
    if len(columns) == 3:
        sensor, is_position = divmod(int(columns[0]) // 3, 2)
        parent = parameters.names[parameters.parents[sensor]]
        axis = f"{parent}'s {'xyz'[nearest]} axis"
        if vector[nearest] < _ALONG_AXIS:
            axis = f"({', '.join(f'{part:.2f}' for part in vector)}) in {parent}'s frame"
        what = "position along" if is_position else "rotation about"
        description = f"{name}, the {what} {axis}"
    return Undetermined(name, description, direction)
