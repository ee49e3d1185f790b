"""The configs of VINS-Mono and VINS-Fusion, and the camodocal lens files that they use."""

import math
from dataclasses import replace

import numpy as np

from mcvo.core.arrays import Pose
from mcvo.formats.limits import MAX_CAMERAS
from mcvo.formats.rigs.kalibr import read_readout
from mcvo.formats.rigs.ocamcalib import scaramuzza_lens
from mcvo.formats.rigs.partial_rig import Anchor, PartialRig, log, make_lens, read_imu_model
from mcvo.formats.rigs.section import Section
from mcvo.formats.transforms import pose_from_matrix
from mcvo.rig import Camera, ImuModel, Lens, models

_MODELS: dict[str, tuple[type[Lens], str, str]] = {
    "pinhole": (models.Pinhole, "fx fy cx cy", "k1 k2 p1 p2"),
    "pinhole_full": (models.Pinhole, "fx fy cx cy", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "mei": (models.Unified, "gamma1 gamma2 u0 v0", "k1 k2 p1 p2"),
    "kannala_brandt": (models.KannalaBrandt, "mu mv u0 v0 k2 k3 k4 k5", ""),
}
"""By `model_type`: the lens, and the keys of projection_parameters and distortion_parameters."""

_IMU_PERIOD = 1 / 200
"""The assumed IMU period in seconds. VINS's noise is per sample, and its config has no rate."""
_TO_DENSITY = (math.sqrt(_IMU_PERIOD / 2),) * 2 + (math.sqrt(_IMU_PERIOD),) * 2
"""The factors from VINS's two noises and two random walks per sample to densities."""


def recognizes(file: Section) -> bool:
    """Return whether a file is a lens or a config that names lenses."""
    return "model_type" in file or "cam0_calib" in file


def read(file: Section) -> PartialRig:
    """Read a lens alone, a VINS-Mono config with its lens inside, or a VINS-Fusion config."""
    if "cam0_calib" in file:
        return _fusion_config(file)
    camera = replace(_camera("cam0", file), topic=file.text("image_topic"))
    if file.number("rolling_shutter", 0):
        camera = replace(camera, readout=read_readout(file, "rolling_shutter_tr"))
    if _mount_is_unknown(file) or "extrinsicRotation" not in file:
        return PartialRig(file.path, [camera])
    shift_ns = file.time_shift_ns("td")
    camera = replace(camera, T_body_cam=_mono_pose(file), time_shift_ns=shift_ns)
    return PartialRig(file.path, [camera], Anchor.IMU, _imu(file))


def _fusion_config(file: Section) -> PartialRig:
    count = file.number("num_of_cam", sum(f"cam{i}_calib" in file for i in range(MAX_CAMERAS)))
    if not 1 <= count <= MAX_CAMERAS:
        raise file.error("num_of_cam", f"expected 1 to {MAX_CAMERAS}")
    lenses = [file.named_file(f"cam{index}_calib") for index in range(int(count))]
    has_imu = bool(file.number("imu", 1)) and not _mount_is_unknown(file)
    needs_pose = has_imu or count > 1
    cameras = [
        replace(
            _camera(f"cam{index}", lens),
            T_body_cam=file.transform(f"body_T_cam{index}") if needs_pose else np.eye(4),
            topic=file.text(f"image{index}_topic"),
            time_shift_ns=file.time_shift_ns("td"),
        )
        for index, lens in enumerate(lenses)
    ]
    part = PartialRig(file.path, cameras, includes=[lens.path for lens in lenses])
    return replace(part, anchor=Anchor.IMU, imu=_imu(file)) if has_imu else part


def _mount_is_unknown(file: Section) -> bool:
    """Return whether estimate_extrinsic marks the stated mount as a placeholder; warn if so."""
    if file.number("estimate_extrinsic", 0) != 2:
        return False
    log.warning(
        f"{file.where('estimate_extrinsic')} is 2, so the IMU's mount is unknown and the IMU is "
        "left out; `mcvo calibrate mount` finds it, or set 1 if the stated mount is right"
    )
    return True


def _mono_pose(file: Section) -> Pose:
    R = file.numbers("extrinsicRotation", 9)
    t = file.numbers("extrinsicTranslation", 3)
    T = pose_from_matrix(np.column_stack([R.reshape(3, 3), t]))
    if T is None:
        raise file.error("extrinsicRotation", "expected a rotation matrix")
    return T


def _imu(file: Section) -> ImuModel:
    keys = ("gyr_n", "acc_n", "gyr_w", "acc_w")
    return read_imu_model(file, keys, "imu_freq", topic_key="imu_topic", to_density=_TO_DENSITY)


def _camera(name: str, file: Section) -> Camera:
    return Camera(name, _lens(file), *file.size("image_width", "image_height"))


def _lens(file: Section) -> Lens:
    kind = file.choice("model_type", [*_MODELS, "scaramuzza"])
    if kind == "scaramuzza":
        polynomial = np.array(_group(file, "poly_parameters", "p0 p1 p2 p3 p4"))
        c, d, e, *centre = _group(file, "affine_parameters", "ac ad ae cx cy")
        return scaramuzza_lens(polynomial, np.array([[c, d], [e, 1]]), centre, str(file.path))
    model, projection_keys, distortion_keys = _MODELS[kind]
    parameters = [
        *_group(file, "projection_parameters", projection_keys),
        *_group(file, "mirror_parameters", "xi" if kind == "mei" else ""),
        *_group(file, "distortion_parameters", distortion_keys),
    ]
    return make_lens(model, parameters, file.where("projection_parameters"))


def _group(file: Section, group: str, keys: str) -> list[float]:
    """Read the numbers of the space-separated `keys` under `group`."""
    return [file.section(group).number(key) for key in keys.split()]
