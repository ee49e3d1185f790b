"""The options of the three `mcvo calibrate` commands, which import their work on demand."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

app = typer.Typer(no_args_is_help=True, help="Calibrate the lenses, the rig or its mount.")

_NAMES = "such as cam2.rotation, cam1.baseline, cam0.fx or lens. May be repeated."
Input = Annotated[Path, Argument(metavar="INPUT", help="A bag or a data set folder.")]
Out = Annotated[
    Path, Option(metavar="CAMCHAIN.yaml", help="The result; its report is written beside it.")
]
Start = Annotated[
    list[Path] | None,
    Option("--rig", metavar="FILE", help="The start; by default the calibration beside INPUT."),
]
Fix = Annotated[list[str] | None, Option(metavar="NAME", help=f"Keep a parameter, {_NAMES}")]
Free = Annotated[list[str] | None, Option(metavar="NAME", help="Estimate a parameter.")]
Prior = Annotated[
    list[str] | None,
    Option(metavar="NAME=SIGMA", help="Trust a starting value this far: degrees, metres, pixels."),
]
Skip = Annotated[float, Option("--start", min=0, help="Seconds to skip at the beginning.")]
Duration = Annotated[float | None, Option(min=0, help="Seconds to use; by default all.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="A setting of docs/settings.md.")
]
Force = Annotated[bool, Option("--force", help="Replace --out if it exists.")]
PoseTopic = Annotated[str | None, Option(help="The georeferenced poses to use.")]
GnssTopic = Annotated[str | None, Option(help="The NavSatFix topic to use.")]
_TARGET = "chessboard:9x6:0.025, aprilgrid:6x6:0.088:0.3, or Kalibr's target file."
_MODELS = "kannala-brandt (the default), chebyshev, double-sphere, eucm, unified, fov or pinhole."


@app.command()
def lens(
    path: Annotated[Path, Argument(metavar="INPUT", help="A bag, or a folder for each camera.")],
    target: Annotated[str, Option(help=_TARGET)],
    out: Out,
    model: Annotated[str | None, Option(help=_MODELS)] = None,
    camera: Annotated[
        list[str] | None,
        Option(metavar="TOPIC", help="A camera's topic or folder; by default all."),
    ] = None,
    files: Annotated[
        list[Path] | None, Option("--rig", metavar="FILE", help="A calibration to refine.")
    ] = None,
    field_of_view: Annotated[
        float | None,
        Option(min=10, max=360, help="The full angle of the image circle, in degrees."),
    ] = None,
    fix: Fix = None,
    free: Free = None,
    prior: Prior = None,
    force: Force = False,
) -> None:
    """Calibrate intrinsics and stereo transforms from a chessboard or an AprilGrid."""
    from mcvo.cli.calibrate_lens import LensRequest, run_lens
    from mcvo.cli.calibrate_shared import Destination, parse_choices

    request = LensRequest(
        path=path,
        target=target,
        model=model,
        topics=camera or [],
        files=files or [],
        choices=parse_choices(fix, free, prior),
        field_of_view=field_of_view,
    )
    run_lens(request, Destination(out, force))


@app.command()
def rig(
    path: Input,
    out: Out,
    files: Start = None,
    no_start: Annotated[
        bool, Option("--no-start", help="Take only the lenses and the stereo pairs from --rig.")
    ] = False,
    distance: Annotated[
        list[str] | None,
        Option(metavar="CAM,CAM=METRES", help="A measured distance, which gives the scale."),
    ] = None,
    fix: Fix = None,
    free: Free = None,
    prior: Prior = None,
    pose_topic: PoseTopic = None,
    gnss_topic: GnssTopic = None,
    skip: Skip = 0.0,
    duration: Duration = None,
    assignments: Settings = None,
    force: Force = False,
) -> None:
    """Calibrate the cameras' relative poses from ordinary motion, without a target."""
    from mcvo.cli.calibrate_flight import FlightRequest, run_rig
    from mcvo.cli.calibrate_shared import Destination, parse_choices

    request = FlightRequest(
        path=path,
        files=files or [path],
        choices=parse_choices(fix, free, prior),
        assignments=assignments or [],
        pose_topic=pose_topic,
        gnss_topic=gnss_topic,
        skip=skip,
        duration=duration,
    )
    run_rig(request, Destination(out, force), no_start=no_start, lengths=distance or [])


@app.command()
def mount(
    path: Input,
    out: Out,
    files: Start = None,
    control: Annotated[
        Path | None, Option(metavar="FILE", help="A table of ground control points.")
    ] = None,
    no_imu: Annotated[bool, Option("--no-imu", help="Leave out the IMU.")] = False,
    no_gnss: Annotated[bool, Option("--no-gnss", help="Leave out GNSS.")] = False,
    fix: Fix = None,
    free: Free = None,
    prior: Prior = None,
    pose_topic: PoseTopic = None,
    gnss_topic: GnssTopic = None,
    skip: Skip = 0.0,
    duration: Duration = None,
    assignments: Settings = None,
    force: Force = False,
) -> None:
    """Calibrate the GNSS/INS lever arm and boresight, and the IMU's rotation and time offset."""
    from mcvo.cli.calibrate_flight import FlightRequest, run_mount
    from mcvo.cli.calibrate_shared import Destination, parse_choices

    settings = list(assignments or ())
    if no_imu:
        settings.append("imu.enabled=false")
    if no_gnss:
        settings.append("gnss.enabled=false")
    request = FlightRequest(
        path=path,
        files=files or [path],
        choices=parse_choices(fix, free, prior),
        assignments=settings,
        pose_topic=pose_topic,
        gnss_topic=gnss_topic,
        skip=skip,
        duration=duration,
    )
    run_mount(request, Destination(out, force), control)
