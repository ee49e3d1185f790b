"""The trajectory and the map, seen from above."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from mcvo.arrays import Floats, Pose
from mcvo.evaluation import Evaluation
from mcvo.geometry.poses import inverse
from mcvo.report import charts
from mcvo.report.accuracy import estimated_poses
from mcvo.report.page import Html, columns, section
from mcvo.result import Result

_MAX_DRAWN = 15_000
_FAR_W = 1e-9


def plans_section(result: Result, evaluation: Evaluation | None) -> Html:
    """Drawn in ENU if the run is georeferenced, else in the truth's frame, else in the map's.

    `evaluation` is that of the smoothed trajectory.
    """
    georeferenced = result.georeferenced_ns is not None
    T_plan_map = evaluation.T_truth_estimate if evaluation and not georeferenced else np.eye(4)
    near = result.points[result.points[:, 3] > _FAR_W]
    points = _moved(T_plan_map, near[:, :3] / near[:, 3:])
    points = points[np.isfinite(points).all(axis=1)]
    path = _moved(T_plan_map, result.smoothed.positions)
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
    plane: charts.Plane
    T_plan_map: Pose

    def trajectory(self, result: Result, evaluation: Evaluation | None) -> Html:
        axes = self.plane.chart()
        if evaluation:
            truth = _moved(inverse(evaluation.T_truth_estimate), evaluation.truth.positions)
            self._plot(axes, truth, "truth", color=charts.GREY, linewidth=4)
        estimates = estimated_poses(result)
        smoothed = estimates["smoothed"].positions
        self._plot(axes, estimates["online"].positions, "online", color=charts.ORANGE)
        self._plot(axes, smoothed, "smoothed", color=charts.BLUE)
        ends = result.keyframes.positions[np.array(result.loops, int).reshape(-1, 2)]
        links = np.concatenate([ends, np.full((len(ends), 1, 3), np.nan)], axis=1).reshape(-1, 3)
        self._plot(axes, links, "loops", color=charts.PURPLE, marker="o", markersize=3)
        rejected = result.gnss.positions[~result.gnss.accepted]
        reach = max(np.ptp(result.smoothed.positions, axis=0).max(), 10.0)
        nearby = np.linalg.norm(rejected - result.smoothed.positions.mean(axis=0), axis=1) < reach
        self._plot(axes, rejected[nearby], "rejected", color=charts.RED, marker="x", linestyle="")
        self._plot(axes, smoothed[:1], "", color=charts.INK, marker="s")
        return charts.embed(axes, "The square is the start. Online poses are as known in flight.")

    def map(self, result: Result, points: Floats) -> Html:
        axes = self.plane.chart()
        drawn = points[:: len(points) // _MAX_DRAWN + 1]
        if len(drawn):
            low, high = np.percentile(drawn, (15, 85), axis=0)
            drawn = drawn[(abs(drawn - (low + high) / 2) <= 1.5 * (high - low).max()).all(axis=1)]
            depth = drawn[:, self.plane.normal].clip(*np.array([low, high])[:, self.plane.normal])
            axes.scatter(*self.plane(drawn), c=depth, s=2.5, linewidths=0, cmap="viridis")
        dots = {"marker": ".", "markersize": 3, "linestyle": ""}
        self._plot(axes, result.keyframes.positions, "keyframes", color=charts.RED, **dots)
        caption = (
            f"{len(drawn):,} of {len(result.points):,} scene points, coloured by "
            f"{self.plane.names[self.plane.normal]}. {len(result.points) - len(points):,} lie at "
            "infinity."
        )
        return charts.embed(axes, caption)

    def _plot(self, axes: Axes, positions: Floats, label: str, **style: object) -> None:
        if len(positions):
            (line,) = axes.plot(*self.plane(_moved(self.T_plan_map, positions)), linewidth=1.2)
            line.set(label=label, **style)


def _moved(T: Pose, points: Floats) -> Floats:
    return np.asarray(points @ T[:3, :3].T + T[:3, 3])
