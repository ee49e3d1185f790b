"""EuRoC's sensor.yaml and Kimera's copies of it, one file for each sensor."""

from mcvo.formats.rigs.kalibr import NOISE_KEYS
from mcvo.formats.rigs.kalibr_lenses import read_lens
from mcvo.formats.rigs.partial_rig import Anchor, PartialRig, read_imu_model
from mcvo.formats.rigs.section import Section
from mcvo.rig import Camera


def recognizes(file: Section) -> bool:
    """Return whether a file describes one sensor in this layout."""
    return "T_BS" in file or "sensor_type" in file


def read(file: Section) -> PartialRig:
    """Read a camera, named after its folder, or an IMU. Kimera's time shift has Kalibr's sign."""
    kind = file.choice("sensor_type", ("camera", "imu")) if "sensor_type" in file else None
    T_body_sensor = file.transform("T_BS")
    if kind == "imu" or (kind is None and NOISE_KEYS[0] in file):
        imu = read_imu_model(file, NOISE_KEYS, "rate_hz")
        shift_ns = file.time_shift_ns("imu_time_shift")
        return PartialRig(file.path, imu=imu, T_anchor_imu=T_body_sensor, time_shift_ns=shift_ns)
    name = file.path.resolve().parent.name if file.path.stem.lower() == "sensor" else "cam0"
    size = file.size("resolution")
    camera = Camera(
        name, read_lens(file), *size, T_body_cam=T_body_sensor, topic=file.text("rostopic")
    )
    return PartialRig(file.path, [camera], Anchor.IMU)
