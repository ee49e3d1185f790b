"""The report's section on georeferencing: stated accuracy, rejected GNSS data and outages."""

import numpy as np

from mcvo.core.arrays import Floats, Ints
from mcvo.report import charts
from mcvo.report.page import Html, element, length, section, table
from mcvo.report.svg import Series, points
from mcvo.result import Result

_MIN_OUTAGE = 1.0
"""The shortest outage, in seconds. One also lasts three of the receiver's usual intervals."""
_MAX_LISTED = 20
"""The most outages listed in the table, so that it stays readable."""


def georeference_section(result: Result, start_ns: int) -> Html:
    """Return the section on the stated accuracy, with rejected measurements and outages."""
    log = result.gnss
    since_ns = result.georeferenced_ns
    if since_ns is None:
        note = f"Of {len(log.t_ns):,} GNSS measurements, too few were usable to place the map."
        if result.georeferenced:
            note = "GNSS placed the map only at the end, and with a rough heading."
        return section("Georeference", element("p", note)) if len(log.t_ns) else Html()
    t = (result.online.t_ns - start_ns) / 1e9
    horizontal, vertical = _deviations(result.online.poses, result.online_covariances)
    is_before = result.online.t_ns < since_ns
    horizontal[is_before] = np.nan
    vertical[is_before] = np.nan
    gaps = (outages(log.t_ns[log.accepted], int(result.online.t_ns[-1])) - start_ns) / 1e9
    axes = charts.chart(charts.WIDE, "time (s)", "standard deviation (m)")
    if len(gaps):
        charts.spans(axes, gaps, "#e3e7eb", "outage")
    charts.curve(axes, t, horizontal, label="horizontal")
    charts.curve(axes, t, vertical, label="vertical")
    rejected = (log.t_ns[~log.accepted] - start_ns) / 1e9
    if len(rejected):
        marks = points(rejected, 0.04)
        axes.series.append(Series(marks, "tick", charts.RED, label="rejected", y_is_share=True))
    axes.y_limits = (0, None)
    return section(
        "Georeference",
        element("p", _summary(result, (since_ns - start_ns) / 1e9, len(gaps))),
        charts.embed(axes, "The accuracy that the online poses state for themselves."),
        _outage_table(gaps, t, horizontal),
    )


def outages(accepted_ns: Ints, end_ns: int) -> Ints:
    """Return start and end (N, 2), in ns, of each long gap after the first usable measurement."""
    stamps = np.append(np.sort(accepted_ns), end_ns)
    intervals = np.diff(stamps)
    usual = np.median(intervals[:-1]) if len(intervals) > 1 else 0
    long = np.flatnonzero(intervals > max(_MIN_OUTAGE * 1e9, 3 * float(usual)))
    return np.column_stack([stamps[long], stamps[long + 1]])


def _deviations(poses: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """Return the horizontal and vertical standard deviations (N,) of ENU poses, in metres."""
    R = poses[:, :3, :3]
    east, north, up = np.sum(R @ covariances[:, 3:, 3:] * R, axis=2).clip(0).T
    return np.sqrt(east + north), np.sqrt(up)


def _summary(result: Result, since_s: float, outage_count: int) -> str:
    accepted = result.gnss.accepted
    text = (
        f"Georeferenced from {max(since_s, 0):.1f} s. GNSS measurements used: {accepted.sum():,}; "
        f"rejected: {(~accepted).sum():,}. Outages: {outage_count}."
    )
    if result.origin:
        latitude, longitude, height = result.origin
        text += (
            f" The origin is at latitude {latitude:.8f}, longitude {longitude:.8f}, "
            f"{height:.3f} m above the ellipsoid."
        )
    return text


def _outage_table(gaps: Floats, t: Floats, horizontal: Floats) -> Html:
    """Return a table of the longest outages, in the order of time."""
    rows = []
    longest = np.argsort(gaps[:, 0] - gaps[:, 1])[:_MAX_LISTED]
    for start, end in gaps[np.sort(longest)]:
        worst = np.fmax.reduce(horizontal[(t >= start) & (t <= end)], initial=np.nan)
        rows.append([f"{start:.1f} s", f"{end - start:.1f} s", length(float(worst))])
    return table(["Outage from", "Lasting", "Worst horizontal deviation"], rows) if rows else Html()
