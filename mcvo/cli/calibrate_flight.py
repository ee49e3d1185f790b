"""The work of `mcvo calibrate rig` and `mcvo calibrate mount`, on a recorded flight."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mcvo.calibration.adjustment.priors import CameraDistance
from mcvo.calibration.initial_rig import load_start, without_start
from mcvo.calibration.mount.calibrate import calibrate_mount, check_sensors, mount_parameter_mask
from mcvo.calibration.mount.gnss_unit import GnssUnit
from mcvo.calibration.mount.ground_control import GroundControl
from mcvo.calibration.rig.calibrate import NO_SCALE, calibrate_rig, rig_parameter_mask
from mcvo.calibration.rig.layout import RigLayout
from mcvo.calibration.rig.tracked_recording import TrackedRecording, sample_sets, track
from mcvo.cli.calibrate_shared import Destination, print_step, select_time_span
from mcvo.cli.terminal import WarningLog, progress_bar
from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.config_file import load_config
from mcvo.formats.recordings import Recording, open_recording
from mcvo.formats.rigs import load_rig
from mcvo.formats.text.decoding import parse_number
from mcvo.rig import ImuModel, Rig


@dataclass(frozen=True)
class FlightRequest:
    """The options that `calibrate rig` and `calibrate mount` share."""

    path: Path
    files: Sequence[Path]
    choices: Sequence[tuple[str, float]]
    assignments: Sequence[str]
    pose_topic: str | None
    gnss_topic: str | None
    skip: float
    duration: float | None

    def open(self, rig: Rig, config: Config, imu: bool) -> Recording:
        """Open the recording, with its IMU even if the rig has none yet."""
        recording = open_recording(
            self.path,
            replace(rig, imu=rig.imu or ImuModel()),
            imu=imu and config.imu.enabled,
            gnss=config.gnss.enabled,
            pose_topic=self.pose_topic,
            gnss_topic=self.gnss_topic,
        )
        WarningLog().print_info(recording.choices)
        return recording

    def layout(self, recording: Recording, config: Config) -> RigLayout:
        """Return the rig's layout, with the stereo pairs that the first images confirm."""
        print_step("Checking the stereo pairs")
        samples = sample_sets(
            recording.rig, select_time_span(recording, self.skip, self.duration), config
        )
        if not samples:
            raise InputError(f"{self.path} has no images after --start {self.skip:g}")
        return RigLayout.checked(recording.rig, samples)

    def tracked_recording(
        self, recording: Recording, layout: RigLayout, config: Config
    ) -> TrackedRecording:
        """Track features through the chosen time span, and collect the IMU and GNSS data."""
        with progress_bar(recording, recording.frame_count, "Tracking") as measurements:
            return track(layout, select_time_span(measurements, self.skip, self.duration), config)


def run_rig(
    request: FlightRequest, out: Destination, no_start: bool, lengths: Sequence[str]
) -> None:
    """Calibrate the cameras' relative poses. The input is checked before the slow tracking."""
    config = load_config(None, request.assignments)
    with WarningLog() as log:
        rig, is_placed = load_start(_rig_files(request))
        distances = [_parse_distance(text, len(rig.cameras)) for text in lengths]
        recording = request.open(rig, config, imu=False)
        rig = replace(rig, cameras=recording.rig.cameras)
        layout = request.layout(recording, config)
        if no_start:
            rig = without_start(rig, layout)
        mask = rig_parameter_mask(layout, layout.parameters(rig), request.choices, distances)
        if not mask.free.any():
            raise InputError("there is nothing to estimate; add a camera, or --free lens")
        if not (mask.gives_scale or distances or recording.has_gnss):
            raise InputError(NO_SCALE)
        tracked = request.tracked_recording(recording, layout, config)
        log.add(*recording.warnings)
        result = calibrate_rig(
            rig, layout, tracked, mask, print_step, distances=distances, gnss=config.gnss
        )
        if no_start or not is_placed:
            result = replace(result, start=None)
        out.write_result(result, "rig", request.path, log.lines)


def run_mount(request: FlightRequest, out: Destination, control_file: Path | None) -> None:
    """Calibrate the mounts of the IMU and GNSS. The input is checked before the slow tracking."""
    config = load_config(None, request.assignments)
    with WarningLog() as log:
        rig = load_rig(*_rig_files(request))
        recording = request.open(rig, config, imu=True)
        rig = replace(rig, cameras=recording.rig.cameras)
        control = GroundControl.read(control_file, rig) if control_file else None
        check_sensors(recording.has_gnss, recording.has_imu, control)
        layout = request.layout(recording, config)
        unit = GnssUnit(rig, TrackedRecording(), config.gnss) if recording.has_gnss else None
        mount_parameter_mask(rig, layout, unit, request.choices)  # Rejects a mistyped name now.
        tracked = request.tracked_recording(recording, layout, config)
        log.add(*recording.warnings)
        result = calibrate_mount(
            rig,
            layout,
            tracked,
            print_step,
            choices=request.choices,
            control=control,
            gnss=config.gnss,
        )
        out.write_result(result, "mount", request.path, log.lines)


def _rig_files(request: FlightRequest) -> Sequence[Path]:
    """Return the calibration files, after checking that the recording exists."""
    if not request.path.exists():
        raise InputError(f"{request.path} does not exist; check the path")
    return request.files


def _parse_distance(text: str, camera_count: int) -> CameraDistance:
    """Parse a --distance such as cam0,cam1=0.35 (metres)."""
    match = re.fullmatch(r"cam(\d+),cam(\d+)=(.*)", text.replace(" ", "").lower())
    metres = parse_number(match[3]) if match else None
    if match and metres and metres > 0:
        first = int(match[1])
        second = int(match[2])
        if first != second and max(first, second) < camera_count:
            return CameraDistance(first, second, metres)
    raise InputError(
        f"--distance {text}: name two of cam0 to cam{camera_count - 1} and the metres between "
        "their centres, as in cam0,cam1=0.35"
    )
