"""`mcvo rig show` and `mcvo rig convert`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcvo.errors import InputError

if TYPE_CHECKING:
    from mcvo.rig import Rig

app = typer.Typer(no_args_is_help=True, help="Look at a calibration, or convert it.")

Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="Calibration files of one rig, or a recording."),
]
ImageSize = Annotated[
    str | None,
    typer.Option(
        metavar="WxH",
        help="The images' size, for a file that holds several (ZED) or none (OpenCV, KITTI).",
    ),
]
Unit = Annotated[
    str | None,
    typer.Option(
        metavar="LENGTH",
        help="The unit in OpenCV's stereo files: m, cm, mm, in, or a square's side, as 24mm.",
    ),
]


@app.command()
def show(
    files: Files,
    plot: Annotated[
        Path | None, typer.Option(help="Also draw the rig, to a .png, .svg or .pdf file.")
    ] = None,
    image_size: ImageSize = None,
    unit: Unit = None,
) -> None:
    """Print and draw a rig's cameras, fields of view, stereo pairs and IMU."""
    from mcvo.cli.rig_description import describe

    rig = _load(files, image_size, unit, need_cameras=plot is not None)
    print("\n".join(describe(rig)))
    if plot:
        from mcvo.cli.rig_drawing import draw_rig  # Matplotlib is slow to import.

        draw_rig(rig, plot)
        print(f"Wrote {plot}")


@app.command()
def convert(
    files: Files,
    out: Annotated[Path, typer.Option(help="The camchain to write, or the main file of --for.")],
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    image_size: ImageSize = None,
    unit: Unit = None,
    tool: Annotated[
        str | None,
        typer.Option(
            "--for",
            metavar="kalibr|openvins|basalt",
            help="Write the files that this tool loads, with lenses of its own models.",
        ),
    ] = None,
) -> None:
    """Join calibration files of any known format into one camchain, or another tool's files."""
    from mcvo.formats.rigs import write_camchain

    rig = _load(files, image_size, unit)
    _check_free(out, force=force)
    notes: list[str] = []
    if tool is None:
        write_camchain(out, rig)
    else:
        notes = _export(rig, tool, out, force=force)
    print(f"Wrote {out} with {', '.join(camera.name for camera in rig.cameras)}")
    for line in notes:
        print(line)


def _export(rig: "Rig", tool: str, out: Path, force: bool) -> list[str]:
    """Write another tool's files. Return lines that name the extra files and what was dropped."""
    from mcvo.formats.rig_export import export_rig

    export = export_rig(rig, tool, out)
    extra_files = [path for path in export.files if path != out]
    for path in extra_files:
        _check_free(path, force=force)
    export.write()
    return [*(f"Wrote {path} with the IMU" for path in extra_files), *export.notes]


def _check_free(path: Path, force: bool) -> None:
    """Raise InputError if a file exists and is not empty, unless `force` is set."""
    if path.exists() and path.stat().st_size and not force:
        raise InputError(f"{path} exists already; choose another name, or add --force")


def _load(
    files: list[Path], image_size: str | None, unit: str | None, need_cameras: bool = True
) -> "Rig":
    from mcvo.formats.rigs import load_rig
    from mcvo.formats.rigs.hints import parse_image_size, parse_unit

    return load_rig(
        *files,
        need_cameras=need_cameras,
        image_size=None if image_size is None else parse_image_size(image_size, "--image-size"),
        unit_m=None if unit is None else parse_unit(unit, "--unit"),
    )
