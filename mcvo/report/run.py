"""report.html of a run."""

from collections import Counter
from itertools import cycle, groupby

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.evaluation import Evaluation
from mcvo.geometry.trajectory import Trajectory
from mcvo.report import charts
from mcvo.report.accuracy import error_charts, error_table, run_evaluations
from mcvo.report.georeference import georeference_section
from mcvo.report.page import (
    Html,
    element,
    headlines,
    length,
    number,
    page,
    section,
    table,
    warning_list,
)
from mcvo.report.plans import plans_section
from mcvo.report.self_calibration import calibration_section
from mcvo.report.tracks import tracks_section
from mcvo.result import Result, State

_STATE_COLOURS = {
    State.STARTING: charts.GREY,
    State.TRACKING: charts.GREEN,
    State.DEGRADED: charts.ORANGE,
    State.LOST: charts.RED,
}
_TIMING_BINS = 400
"""The most time bins in the chart of CPU time, which bounds the page's size."""


def run_report(result: Result, truth: Trajectory | None = None, title: str = "mcvo run") -> str:
    """Return one self-contained HTML page, with the errors if the ground truth is given."""
    if not len(result.online):
        warnings = warning_list([*result.warnings, "No pose was estimated."])
        return page(title, warnings, tracks_section(result.snapshots, _start_ns(result)))
    evaluations, notes = run_evaluations(result, truth)
    start_ns = _start_ns(result)
    t = (result.online.t_ns - start_ns) / 1e9
    return page(
        title,
        headlines(_headline_figures(result, evaluations.get("online"))),
        warning_list([*result.warnings, *notes]),
        _states_section(result.states, t),
        plans_section(result, evaluations.get("smoothed")) if len(result.smoothed) else Html(),
        _errors_section(evaluations, start_ns),
        georeference_section(result, start_ns),
        calibration_section(result.calibration, start_ns),
        tracks_section(result.snapshots, start_ns),
        _timing_section(result.cpu_ms, t),
    )


def _start_ns(result: Result) -> int:
    stamps = [*result.online.t_ns[:1], *(s.frame_set.t_ns for s in result.snapshots[:1])]
    return int(min(stamps, default=0))


def _headline_figures(result: Result, online: Evaluation | None) -> dict[str, str]:
    tracked = sum(state in (State.TRACKING, State.DEGRADED) for state in result.states)
    duration = (result.online.t_ns[-1] - result.online.t_ns[0]) / 1e9
    figures = {"Online RMSE": length(online.rmse)} if online else {}
    figures[f"Path, in {duration:.1f} s"] = length(result.smoothed.length)
    figures[f"Tracked, of {len(result.online):,} sets"] = number(
        np.floor(1000 * tracked / len(result.online)) / 10, ".1f", "%"
    )
    figures["Keyframes"] = f"{len(result.keyframes):,}"
    figures["Loop closures"] = f"{len(result.loops):,}"
    if result.cpu_ms:
        total = sum(float(np.mean(times)) for times in result.cpu_ms.values())
        figures["CPU per frame set"] = number(total, ".1f", "ms")
    return figures


def _states_section(states: tuple[State, ...], t: Floats) -> Html:
    edges = np.append(t, t[-1] + (np.median(np.diff(t)) if len(t) > 1 else 0.1))
    spans: dict[State, list[tuple[float, float]]] = {state: [] for state in State}
    first = 0
    for state, run in groupby(states):
        end = first + len(list(run))
        spans[state].append((edges[first], edges[end]))
        first = end
    axes = charts.chart((charts.WIDE[0], 1.2), "time (s)", "")
    counts = Counter(states)
    for state, colour in _STATE_COLOURS.items():
        if counts[state]:  # Worse states are drawn later, with an outline, so brief ones show.
            label = f"{state.value}: {counts[state]:,}"
            charts.spans(axes, spans[state], colour, label)
    axes.x_limits = (edges[0], edges[-1])
    axes.y_intervals = 0
    return section("State", charts.embed(axes, "The state of each frame set."))


def _errors_section(evaluations: dict[str, Evaluation], start_ns: int) -> Html:
    if not evaluations:
        return Html()
    note = "After the SE(3) alignment that best fits the truth."
    aligned = {name: evaluations[name] for name in ("smoothed", "online")}
    if len(evaluations) > len(aligned):
        note += " The rows that are not aligned hold only if the truth is in the run's ENU frame."
    return section(
        "Errors", element("p", note), error_table(evaluations), error_charts(aligned, start_ns)
    )


def _timing_section(cpu_ms: dict[str, Floats], t: Floats) -> Html:
    if not cpu_ms:
        return Html()
    stages = np.array(list(cpu_ms.values()), float)
    starts = np.arange(0, len(t), -(-len(t) // _TIMING_BINS))
    means = np.add.reduceat(stages, starts, axis=1) / np.diff(starts, append=len(t))
    axes = charts.chart(charts.WIDE, "time (s)", "CPU time (ms)")
    tops = np.cumsum(means, axis=0)
    for name, mean, top, colour in zip(cpu_ms, means, tops, cycle(charts.PALETTE)):
        charts.band(axes, t[starts], top - mean, top, colour, label=name)
    axes.x_limits = (t[0], t[starts[-1]])
    axes.y_limits = (0, None)
    rows = []
    for name, times_ms in [*cpu_ms.items(), ("all stages", stages.sum(axis=0))]:
        statistics = (times_ms.mean(), *np.percentile(times_ms, (50, 95, 100)))
        rows.append([name, *(number(value, ".1f", "ms") for value in statistics)])
    return section(
        "Timing",
        charts.embed(axes, "CPU time per frame set, over all threads."),
        table(["Stage", "Mean", "Median", "95th percentile", "Longest"], rows),
    )
