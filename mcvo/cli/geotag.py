"""`mcvo geotag`: orient the pictures of a separate mapping camera."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mcvo.errors import InputError


def geotag(
    run: Annotated[Path, Argument(help="The --out folder of a georeferenced run.")],
    times: Annotated[Path, Argument(help="Rows of a picture's name and its exposure time.")],
    mount: Annotated[Path, Option(help="A YAML file with the camera's T_body_cam or T_cam_imu.")],
    out: Annotated[Path, Option(help="The new file for OpenDroneMap.")] = Path("geo.txt"),
    origin: Annotated[
        str | None, Option(help="For a run on GNSS poses: their frame's 'LAT, LON, HEIGHT'.")
    ] = None,
    crs: Annotated[
        str | None, Option(help="For a run on projected poses: their CRS, such as EPSG:32632.")
    ] = None,
) -> None:
    """Write each picture's position, attitude and accuracy, as OpenDroneMap reads them."""
    from mcvo.cli.terminal import WarningLog
    from mcvo.config import Config
    from mcvo.formats.atomic import write_atomically
    from mcvo.formats.config_file import with_settings
    from mcvo.formats.geotagging import geotags
    from mcvo.formats.geotagging.exposures import read_exposures
    from mcvo.formats.geotagging.projections import projection_name
    from mcvo.formats.rigs.mount import read_mount
    from mcvo.formats.run_folder import read_run

    if out.exists():
        raise InputError(f"--out '{out}' already exists; name a new file, or remove this one")
    saved = read_run(run)
    if not saved.summary.georeferenced:
        raise InputError(f"{run}: GNSS never placed this run; see the warnings in summary.json")
    config = with_settings(Config(), {"gnss.origin": origin or ""}, "--origin")
    given_origin = config.gnss.origin_wgs84
    projection = projection_name(crs, "--crs") if crs else None
    map_frames = [frame for frame in (saved.summary.origin, given_origin, projection) if frame]
    if len(map_frames) != 1:
        raise InputError(
            f"{run}: the map frame must be named once: by the run's own origin, or, for a run "
            f"on GNSS poses, by --origin or --crs; it is named {len(map_frames)} times"
        )
    with WarningLog():
        T_body_cam, shift_ns = read_mount(mount)
        clock_ns = int(saved.frames.smoothed.t_ns[0]) - shift_ns
        exposures = read_exposures(times, clock_ns)
    tags_by_name = {
        name: geotags.geotag_at(saved.frames, name, t_ns + shift_ns, T_body_cam)
        for name, t_ns in exposures.items()
    }
    tags = [tag for tag in tags_by_name.values() if tag]
    if not tags:
        start, end = saved.frames.smoothed.t_ns[[0, -1]] / 1e9
        raise InputError(
            f"{times}: no picture was taken while the run tracked, from {start:.3f} to "
            f"{end:.3f} s; give times on the recording's clock, and name their unit in the "
            "header, as in image,time_ms"
        )
    write_atomically(out, geotags.geotags_text(tags, map_frames[0]))
    for name, tag in tags_by_name.items():
        if tag is None:
            warning = f"{name} is left out, as the run has no pose at its time"
            print(f"warning: {warning}", file=sys.stderr)
    print(f"{len(tags)} of {len(tags_by_name)} pictures are in {out}")
