"""Errors against the ground truth, for a run's report and for that of `mcvo eval`."""

import math
from collections.abc import Mapping

from mcvo.errors import InputError
from mcvo.evaluation import Evaluation, evaluate
from mcvo.geometry.trajectory import Trajectory
from mcvo.report import charts
from mcvo.report.page import Html, columns, headlines, length, number, page, section, table
from mcvo.result import Result, State


def run_evaluations(
    result: Result, truth: Trajectory | None
) -> tuple[dict[str, Evaluation], list[str]]:
    """Return a run's evaluations by name, and a warning if the ground truth gives none."""
    if truth is None or not len(result.online):
        return {}, []
    estimates = estimated_poses(result)
    if not len(estimates["smoothed"]):
        return {}, ["no errors can be shown: the odometry never started"]
    try:
        evaluations = {name: evaluate(truth, estimate) for name, estimate in estimates.items()}
    except InputError as error:
        return {}, [f"no errors can be shown: {error}"]
    if result.georeferenced_ns is not None:
        for name, estimate in estimates.items():
            evaluations[f"{name}, not aligned"] = evaluate(truth, estimate, align=False)
    return evaluations, []


def estimated_poses(result: Result) -> dict[str, Trajectory]:
    """Return the `online` and `smoothed` poses, without the frame sets from before the start.

    Online poses from before georeferencing or localization are in another frame, and are left out.
    """
    stamps = zip(result.online.t_ns.tolist(), result.states, strict=True)
    started_ns = next((t_ns for t_ns, state in stamps if state is not State.STARTING), math.inf)
    aligned_ns = result.georeferenced_ns or result.localized_ns or started_ns
    return {
        "online": _since(result.online, max(started_ns, aligned_ns)),
        "smoothed": _since(result.smoothed, started_ns),
    }


def _since(trajectory: Trajectory, t_ns: float) -> Trajectory:
    kept = trajectory.t_ns >= t_ns
    return Trajectory(trajectory.t_ns[kept], trajectory.poses[kept])


def figures(evaluation: Evaluation) -> dict[str, str]:
    """Return an evaluation's formatted figures, by their labels."""
    scale = evaluation.scale_error
    return {
        "Position RMSE": length(evaluation.rmse),
        "Largest error": length(evaluation.max),
        "Attitude RMSE": number(evaluation.rotation_rmse_deg, ".3f", "deg"),
        "Scale error": number(None if scale is None else 100 * scale, "+.2f", "%"),
        "Drift": number(evaluation.drift_percent, ".3f", "%"),
        "Poses compared": f"{len(evaluation.errors):,}",
    }


def evaluation_report(evaluation: Evaluation, title: str) -> str:
    """Return the HTML page of `mcvo eval`."""
    plane = charts.Plane.fitting(evaluation.truth.positions)
    plan = plane.chart()
    charts.plot(
        plan, *plane(evaluation.truth.positions), colour=charts.GREY, width=3, label="truth"
    )
    charts.plot(plan, *plane(evaluation.estimate.positions), label="estimate")
    drift = charts.chart(charts.SQUARE, "length of the stretch (m)", "mean error (m)")
    lengths = [0, *evaluation.drift]
    errors = [0, *evaluation.drift.values()]
    charts.plot(drift, lengths, errors, colour=charts.BLUE, width=1.5)
    charts.plot(drift, lengths, errors, "dot", colour=charts.BLUE, width=7)
    return page(
        title,
        headlines(figures(evaluation)),
        section(
            "Trajectory and drift",
            columns(
                charts.embed(plan, "In the truth's frame."),
                charts.embed(drift, "The error of the motion along stretches of the path."),
            ),
        ),
        section("Errors", error_charts({"estimate": evaluation}, int(evaluation.truth.t_ns[0]))),
    )


def error_table(evaluations: Mapping[str, Evaluation]) -> Html:
    """Return a table with a row of figures for each of one or more named evaluations."""
    rows = {name: figures(evaluation) for name, evaluation in evaluations.items()}
    header = ["", *next(iter(rows.values()))]
    return table(header, ([name, *row.values()] for name, row in rows.items()))


def error_charts(evaluations: Mapping[str, Evaluation], start_ns: int) -> Html:
    """Return charts of the position and attitude errors over time."""
    position = charts.chart(charts.HALF, "time (s)", "position error (m)")
    attitude = charts.chart(charts.HALF, "time (s)", "attitude error (deg)")
    for name, evaluation in evaluations.items():
        t = (evaluation.estimate.t_ns - start_ns) / 1e9
        charts.curve(position, t, evaluation.errors, label=name)
        charts.curve(attitude, t, evaluation.rotation_errors_deg, label=name)
    position.y_limits = (0, None)
    attitude.y_limits = (0, None)
    return columns(
        charts.embed(position, "The distance from the true position."),
        charts.embed(attitude, "The angle from the true attitude."),
    )
