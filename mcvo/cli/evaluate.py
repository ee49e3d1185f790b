"""`mcvo eval`: compare a trajectory with the truth."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from mcvo.errors import InputError

if TYPE_CHECKING:
    from mcvo.evaluation import Evaluation

_FORMAT_VERSION = 1
"""The version of the --json output."""


def evaluate(
    truth: Annotated[Path, Argument(help="The true trajectory.")],
    estimate: Annotated[Path, Argument(help="The trajectory to evaluate, such as online.tum.")],
    align: Annotated[bool, Option(help="Fit a rigid motion, without scale, first.")] = True,
    plot: Annotated[Path | None, Option(help="Write the plots to this new HTML file.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Print the absolute trajectory error, the scale error and the drift, and plot them."""
    from mcvo import evaluation
    from mcvo.cli.terminal import WarningLog
    from mcvo.formats.atomic import write_atomically
    from mcvo.formats.trajectories import read_trajectory
    from mcvo.report.accuracy import evaluation_report, figures

    if plot and plot.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--plot '{plot}': the plots are a web page; end the name in .html")
    if plot and plot.exists():
        raise InputError(f"--plot '{plot}' already exists; name a new file, or remove this one")
    with WarningLog():
        true_trajectory = read_trajectory(truth)
        estimated = read_trajectory(estimate)
    try:
        result = evaluation.evaluate(true_trajectory, estimated, align)
    except InputError as error:
        raise InputError(f"'{truth}' and '{estimate}': {error}") from None
    alignment = "SE(3)" if align else "none"
    if as_json:
        print(json.dumps(_summary(result, aligned=align), indent=2))
    else:
        rows = figures(result) | {"Alignment": alignment}
        rows["Poses compared"] += f" of {len(estimated):,}"
        print("\n".join(f"{label:<16}{figure}" for label, figure in rows.items()))
    if plot:
        title = f"{estimate.name} against {truth.name} (alignment: {alignment})"
        write_atomically(plot, evaluation_report(result, title))


def _summary(result: "Evaluation", aligned: bool) -> dict[str, float | None]:
    """Return the content of the --json output."""
    return {
        "format_version": _FORMAT_VERSION,
        "aligned": aligned,
        "poses": len(result.errors),
        "rmse_m": result.rmse,
        "max_m": result.max,
        "rotation_rmse_deg": result.rotation_rmse_deg,
        "scale_error": result.scale_error,
        "drift_percent": result.drift_percent,
    }
