"""`mcvo run`: estimate the trajectory of a recording."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mcvo.errors import InputError

_RIG = "The calibration; by default the one in or beside INPUT. May be repeated."
_OUT = "The folder for the results; by default a new one under out/."
_SET = "A setting of docs/settings.md, such as imu.enabled=false. May be repeated."
_MAP = "Localize in the map.npz of an earlier run."
_REFINE = "End with a bundle adjustment over all keyframes, loops and GNSS."
_TRUTH = "A true trajectory: print the error, and draw it in the report."


def run(
    path: Annotated[Path, Argument(metavar="INPUT", help="A bag or a data set folder.")],
    rig: Annotated[list[Path] | None, Option(metavar="FILE", help=_RIG)] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help=_OUT)] = None,
    config_file: Annotated[
        Path | None, Option("--config", metavar="FILE", help="Settings as YAML.")
    ] = None,
    assignments: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help=_SET)
    ] = None,
    truth: Annotated[Path | None, Option(metavar="FILE", help=_TRUTH)] = None,
    no_imu: Annotated[bool, Option("--no-imu", help="Leave out the IMU.")] = False,
    no_gnss: Annotated[bool, Option("--no-gnss", help="Leave out GNSS poses and fixes.")] = False,
    no_loops: Annotated[bool, Option("--no-loops", help="Close no loops.")] = False,
    saved_map: Annotated[Path | None, Option("--map", metavar="FILE", help=_MAP)] = None,
    refine: Annotated[bool, Option("--refine", help=_REFINE)] = False,
    pose_topic: Annotated[str | None, Option(help="The georeferenced poses to use.")] = None,
    gnss_topic: Annotated[str | None, Option(help="The NavSatFix topic to use.")] = None,
    force: Annotated[bool, Option("--force", help="Replace an earlier run in --out.")] = False,
) -> None:
    """Estimate the trajectory and the map of a recording, and write them with a report."""
    # Each copy of OpenBLAS starts a thread for each core as it loads, and they spin for a while.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from mcvo.cli.terminal import WarningLog
    from mcvo.formats.config_file import load_config, with_settings
    from mcvo.formats.recordings import open_recording
    from mcvo.formats.trajectories import read_trajectory

    switches = {"imu": no_imu, "gnss": no_gnss, "loops": no_loops}
    settings = list(assignments or ())
    settings += [f"{group}.enabled=false" for group, is_off in switches.items() if is_off]
    if refine:
        settings.append("loops.refine=true")
    config = load_config(config_file, settings)
    if saved_map:
        config = with_settings(config, {"loops.map": str(saved_map)}, "--map")
    if (pose_topic or gnss_topic) and not config.gnss.enabled:
        raise InputError(f"GNSS is switched off, so leave out {pose_topic or gnss_topic}")
    with WarningLog() as log:
        true_trajectory = read_trajectory(truth) if truth else None
        recording = open_recording(
            path,
            imu=config.imu.enabled,
            gnss=config.gnss.enabled,
            pose_topic=pose_topic,
            gnss_topic=gnss_topic,
            rig_files=rig or (),
        )
        # The estimator is slow to import, and a mistake above should not wait for it.
        from mcvo.cli.replay import ReplayInput, claim_folder, replay
        from mcvo.resection.mapper import check_scale_source

        check_scale_source(recording.rig, recording.has_imu, recording.has_gnss)
        source = ReplayInput(
            title=path.resolve().name,
            rig=recording.rig,
            measurements=recording,
            images=recording.frame_count,
            truth=true_trajectory,
            warnings=recording.warnings,
            choices=recording.choices,
        )
        with claim_folder(out, path.resolve().stem, config, force=force) as folder:
            replay(source, config, folder, log)
