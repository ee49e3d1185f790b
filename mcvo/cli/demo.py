"""`mcvo demo`: render a short flight and estimate it."""

from pathlib import Path
from typing import Annotated

from typer import Option

_OUT = "The folder for the results; by default a new one under out/."


def demo(
    out: Annotated[Path | None, Option(metavar="DIR", help=_OUT)] = None,
    duration: Annotated[float, Option(min=0.2, max=60, help="Seconds of flight.")] = 15.0,
    force: Annotated[bool, Option("--force", help="Replace an earlier run in --out.")] = False,
) -> None:
    """Render a flight of four fisheye cameras, estimate it from the images, and print the error."""
    from mcvo.cli.replay import ReplayInput, claim_folder, replay
    from mcvo.cli.terminal import WarningLog, progress_bar
    from mcvo.config import Config
    from mcvo.simulation import Flight
    from mcvo.simulation.overrides import scenario_from

    config = Config()
    with WarningLog() as log, claim_folder(out, "demo", config, force=force) as folder:
        flight = Flight(scenario_from({"duration": duration, "imu": None}, (), ()))
        images = flight.frame_count * len(flight.rig.cameras)
        # Render first, or the renderer's threads would count as the estimator's CPU time.
        with progress_bar(flight, images, "Rendering ") as rendering:
            frames = list(rendering)
        title = "A rendered flight with four fisheye cameras"
        source = ReplayInput(title, flight.rig, frames, images=images, truth=flight.truth)
        replay(source, config, folder, log)
