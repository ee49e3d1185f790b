"""The configs of OKVIS, OKVIS2 and OKVIS2-X."""

from mcvo.formats.rigs.partial_rig import (
    Anchor,
    PartialRig,
    check_camera_count,
    log,
    make_lens,
    read_imu_model,
)
from mcvo.formats.rigs.section import Section
from mcvo.rig import Camera, Lens, models

_DISTORTIONS: dict[str, tuple[type[Lens], tuple[int, ...]]] = {
    "equidistant": (models.KannalaBrandt, (4,)),
    "radialtangential": (models.Pinhole, (4, 5)),
    "plumb_bob": (models.Pinhole, (4, 5)),
    "radialtangential8": (models.Pinhole, (8,)),
    "plumb_bob8": (models.Pinhole, (8,)),
    "none": (models.Pinhole, ()),
}
"""By `distortion_type`: the lens, and its numbers of coefficients."""

_NOISE_KEYS = ("sigma_g_c", "sigma_a_c", "sigma_gw_c", "sigma_aw_c")


def recognizes(file: Section) -> bool:
    """Return whether a file lists cameras with OKVIS's keys."""
    cameras = file.content.get("cameras")
    if not (isinstance(cameras, list) and cameras and isinstance(cameras[0], dict)):
        return False
    return any(key in Section(file.path, cameras[0]) for key in ("T_SC", "image_dimension"))


def read(file: Section) -> PartialRig:
    """Read the cameras that OKVIS tracks with, and the IMU.

    T_SC maps a camera to the IMU. T_BS only chooses the frame of OKVIS's output, and is not used.
    """
    entries = file.items("cameras")
    check_camera_count(len(entries.content), file.path)
    shift_ns = -_image_delay_ns(file)
    cameras = []
    for index in entries.content:
        entry = entries.section(index)
        use = entry.text("slam_use") or "okvis"
        if not use.lower().startswith("okvis"):
            log.warning(f"{entry.error('slam_use', 'that camera is left out, as in OKVIS')}")
            continue
        size = entry.size("image_dimension")
        T_imu_cam = entry.transform("T_SC")
        cameras.append(
            Camera(f"cam{index}", _lens(entry), *size, T_body_cam=T_imu_cam, time_shift_ns=shift_ns)
        )
    imu = file.optional_section(file.first_present_key("imu_parameters", "imu_params"))
    if not imu.flag("use", True):
        return PartialRig(file.path, cameras)
    return PartialRig(file.path, cameras, Anchor.IMU, read_imu_model(imu, _NOISE_KEYS, "imu_rate"))


def _image_delay_ns(file: Section) -> int:
    """Read the delay that OKVIS subtracts from images' stamps. OKVIS 1 has it at the top level."""
    if "imageDelay" in file:
        return file.time_shift_ns("imageDelay")
    return file.optional_section("camera_parameters").time_shift_ns("image_delay")


def _lens(camera: Section) -> Lens:
    intrinsics = [*camera.numbers("focal_length", 2), *camera.numbers("principal_point", 2)]
    where = camera.where("focal_length")
    if "cam_model" in camera and camera.choice("cam_model", ("pinhole", "eucm")) == "eucm":
        alpha_beta = camera.numbers("eucm_parameters", 2)
        return make_lens(models.ExtendedUnified, [*intrinsics, *alpha_beta], where)
    model, counts = _DISTORTIONS[camera.choice("distortion_type", _DISTORTIONS)]
    distortion = camera.coefficients("distortion_coefficients", *counts) if counts else ()
    return make_lens(model, [*intrinsics, *distortion], where)
