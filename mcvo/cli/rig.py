"""`mcvo rig show` and `mcvo rig convert`."""

from pathlib import Path
from typing import Annotated

import typer

from mcvo.errors import InputError

app = typer.Typer(no_args_is_help=True, help="Look at a calibration, or convert it.")

Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="Calibration files of one rig, or a recording."),
]


@app.command()
def show(
    files: Files,
    plot: Annotated[
        Path | None, typer.Option(help="Also draw the rig, to a .png, .svg or .pdf file.")
    ] = None,
) -> None:
    """Print and draw a rig's cameras, fields of view, stereo pairs and IMU."""
    from mcvo.cli.rig_description import describe
    from mcvo.formats.rigs import load_rig

    rig = load_rig(*files, need_cameras=plot is not None)
    print("\n".join(describe(rig)))
    if plot:
        from mcvo.cli.rig_drawing import draw_rig  # Matplotlib is slow to import.

        draw_rig(rig, plot)
        print(f"Wrote {plot}")


@app.command()
def convert(
    files: Files,
    out: Annotated[Path, typer.Option(help="The Kalibr camchain to write.")],
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Join calibration files of any known format into one camchain."""
    from mcvo.formats.rigs import load_rig, write_camchain

    rig = load_rig(*files)
    if out.exists() and out.stat().st_size and not force:
        raise InputError(f"{out} exists already; choose another name, or add --force")
    write_camchain(out, rig)
    print(f"Wrote {out} with {', '.join(camera.name for camera in rig.cameras)}")
