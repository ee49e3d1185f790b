"""`mcvo simulate`: render a flight and write it as a recording."""

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

from rich.console import Console
from rich.progress import Progress
from typer import Argument, Option
from typer.core import TyperCommand, TyperOption

from mcvo.errors import InputError

if TYPE_CHECKING:
    from mcvo.measurements import Measurement
    from mcvo.simulation import Flight


class Format(StrEnum):
    """How the recording is stored."""

    BAG = "bag"
    EUROC = "euroc"


_PATHS = "lap (125 m; the default), eight, out-and-back, hover or indoor-loops."
_FAULTS = "{names}. May be repeated."
_SET = "Any field of mcvo.simulation.Scenario, such as gnss.latency=0.2. May be repeated."


class SimulateCommand(TyperCommand):
    """A command that looks up the faults' names only for --help: the simulator imports slowly."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        from mcvo.simulation.overrides import NAMED_FAULTS

        for option in self.params:
            if isinstance(option, TyperOption) and option.help == _FAULTS:
                option.help = _FAULTS.format(names=", ".join(NAMED_FAULTS))
        super().format_help(ctx, formatter)


def simulate(
    out: Annotated[Path, Argument(help="A new or empty folder for the recording.")],
    form: Annotated[Format, Option("--format", help="A ROS 2 bag or a EuRoC folder.")] = Format.BAG,
    path: Annotated[str | None, Option(help=_PATHS)] = None,
    duration: Annotated[float | None, Option(help="Seconds; by default the whole path.")] = None,
    speed: Annotated[float | None, Option(help="Mean speed in m/s.")] = None,
    height: Annotated[float | None, Option(help="Metres above the ground.")] = None,
    rate: Annotated[float, Option(help="Frame sets per second.")] = 10.0,
    seed: Annotated[int, Option(help="Seeds the gusts, the noise and the faults.")] = 0,
    cameras: Annotated[int | None, Option(help="1, 2, 4 (the default), 6 or 8 fisheyes.")] = None,
    rig: Annotated[Path | None, Option(help="Fly the rig of this calibration instead.")] = None,
    imu: Annotated[bool, Option(help="Record an IMU, if the rig has one.")] = True,
    gnss: Annotated[str | None, Option(help="Record an RTK unit: pose or fix.")] = None,
    fault: Annotated[list[str] | None, Option(help=_FAULTS)] = None,
    assignments: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help=_SET)
    ] = None,
    ring: Annotated[bool, Option(help="Space 1 to 8 cameras evenly round, not as pairs.")] = False,
) -> None:
    """Render a flight with exact truth, and write it with camchain.yaml and truth.tum."""
    from mcvo.formats.rigs import load_rig
    from mcvo.simulation import Flight, reference_rig
    from mcvo.simulation.overrides import scenario_from
    from mcvo.simulation.rigs import ring_rig

    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"'{out}' already exists; name a new folder, or remove this one")
    if rig and cameras is not None:
        raise InputError(f"--rig '{rig}' already sets the cameras; leave out --cameras {cameras}")
    if rig and ring:
        raise InputError(f"--rig '{rig}' already sets the cameras; leave out --ring")
    given = {"path": path, "duration": duration, "speed": speed, "height": height}
    options: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    options |= {"rate": rate, "seed": seed, "imu": {} if imu else None}
    options["gnss"] = {"kind": gnss} if gnss else None
    make_rig = ring_rig if ring or cameras == 1 else reference_rig
    options["rig"] = load_rig(rig) if rig else make_rig(4 if cameras is None else cameras)
    flight = Flight(scenario_from(options, fault or (), assignments or ()))
    _write(flight, out.resolve(), form)
    print(f"Wrote {flight.frame_count} frame sets over {flight.truth.length:.1f} m to {out}")


def _write(flight: "Flight", out: Path, form: Format) -> None:
    """Write the recording in a scratch folder and move it, so an interruption leaves nothing."""
    from mcvo.formats.recordings.writers import write_bag, write_euroc
    from mcvo.formats.rigs import write_camchain
    from mcvo.formats.trajectories import write_trajectory

    out.parent.mkdir(parents=True, exist_ok=True)
    with (
        TemporaryDirectory(prefix=f".{out.name}-", dir=out.parent) as scratch,
        Progress(console=Console(stderr=True), transient=True) as progress,
    ):
        folder = Path(scratch, out.name)
        writer = write_bag if form is Format.BAG else write_euroc
        writer(folder, flight.rig, _with_progress(flight, progress))
        write_trajectory(folder / "truth.tum", flight.truth)
        if flight.scenario.stale:
            write_camchain(folder / "true-rig.yaml", flight.scenario.rig)
        out.mkdir(exist_ok=True)
        for entry in sorted(folder.iterdir()):
            entry.rename(out / entry.name)


def _with_progress(flight: "Flight", progress: Progress) -> Iterator["Measurement"]:
    images = flight.frame_count * len(flight.rig.cameras)
    return flight.replay(progress.track(flight.frames(), images, description="Rendering"))
