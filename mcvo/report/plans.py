"""The trajectory and the map, seen from above."""

from dataclasses import dataclass

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.evaluation import Evaluation
from mcvo.geometry.poses import inverse
from mcvo.report import charts
from mcvo.report.accuracy import estimated_poses
from mcvo.report.page import Html, columns, section
from mcvo.report.svg import Axes, Shape
from mcvo.result import Result

_MAX_DRAWN = 15_000
"""The most scene points drawn, which bounds the page's size."""
_MIN_FINITE_W = 1e-9
"""A point whose homogeneous coordinate w is at most this lies at infinity, and is not drawn."""


def plans_section(result: Result, evaluation: Evaluation | None) -> Html:
    """Return the section with the trajectory and the map, seen from above.

    They are drawn in ENU if the run is georeferenced, else in the ground truth's frame, else in
    the map's. `evaluation` is that of the smoothed trajectory.
    """
    georeferenced = result.georeferenced_ns is not None
    T_plan_map = evaluation.T_truth_estimate if evaluation and not georeferenced else np.eye(4)
    near = result.points[result.points[:, 3] > _MIN_FINITE_W]
    points = _transformed(T_plan_map, near[:, :3] / near[:, 3:])
    points = points[np.isfinite(points).all(axis=1)]
    path = _transformed(T_plan_map, result.smoothed.positions)
    if georeferenced:
        plane = charts.Plane(names=("east", "north", "height"))
    else:
        plane = charts.Plane.fitting(path, points)
    plan = _Plan(plane, T_plan_map)
    return section(
        "Trajectory and map",
        columns(plan.trajectory(result, evaluation), plan.map(result, points)),
    )


@dataclass(frozen=True)
class _Plan:
    """Draws positions of the map frame on a plane of the plan's frame."""

    plane: charts.Plane
    T_plan_map: Pose

    def trajectory(self, result: Result, evaluation: Evaluation | None) -> Html:
        axes = self.plane.chart()
        if evaluation:
            truth = _transformed(inverse(evaluation.T_truth_estimate), evaluation.truth.positions)
            self._plot(axes, truth, "truth", charts.GREY, width=4)
        estimates = estimated_poses(result)
        smoothed = estimates["smoothed"].positions
        self._plot(axes, estimates["online"].positions, "online", charts.ORANGE)
        self._plot(axes, smoothed, "smoothed", charts.BLUE)
        ends = result.keyframes.positions[np.array(result.loops, int).reshape(-1, 2)]
        links = np.concatenate([ends, np.full((len(ends), 1, 3), np.nan)], axis=1).reshape(-1, 3)
        self._plot(axes, links, "", charts.PURPLE)
        self._plot(axes, links, "loops", charts.PURPLE, shape="dot", width=4)
        rejected = result.gnss.positions[~result.gnss.accepted]
        reach = max(np.ptp(result.smoothed.positions, axis=0).max(), 10.0)
        nearby = np.linalg.norm(rejected - result.smoothed.positions.mean(axis=0), axis=1) < reach
        self._plot(axes, rejected[nearby], "rejected", charts.RED, shape="cross")
        self._plot(axes, smoothed[:1], "", charts.INK, shape="square", width=7)
        return charts.embed(axes, "The square is the start. Online poses are as known in flight.")

    def map(self, result: Result, points: Floats) -> Html:
        axes = self.plane.chart()
        drawn = points[:: len(points) // _MAX_DRAWN + 1]
        if len(drawn):
            low, high = np.percentile(drawn, (15, 85), axis=0)
            drawn = drawn[(abs(drawn - (low + high) / 2) <= 1.5 * (high - low).max()).all(axis=1)]
        if len(drawn):
            depth = drawn[:, self.plane.normal].clip(*np.array([low, high])[:, self.plane.normal])
            charts.scatter(axes, *self.plane(drawn), depth)
        self._plot(
            axes, result.keyframes.positions, "keyframes", charts.RED, shape="dot", width=2.5
        )
        caption = (
            f"{len(drawn):,} of {len(result.points):,} scene points, coloured by "
            f"{self.plane.names[self.plane.normal]}. {len(result.points) - len(points):,} lie at "
            "infinity."
        )
        return charts.embed(axes, caption)

    def _plot(
        self,
        axes: Axes,
        positions: Floats,
        label: str,
        colour: str,
        shape: Shape = "line",
        width: float = 1.2,
    ) -> None:
        if len(positions):
            x, y = self.plane(_transformed(self.T_plan_map, positions))
            charts.plot(axes, x, y, shape, colour=colour, width=width, label=label)


def _transformed(T: Pose, points: Floats) -> Floats:
    return np.asarray(points @ T[:3, :3].T + T[:3, 3])
