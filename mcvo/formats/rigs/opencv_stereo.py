"""The intrinsics.yml and extrinsics.yml of OpenCV's stereo sample, or one file with both."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from mcvo.core.arrays import Pose
from mcvo.errors import InputError
from mcvo.formats.layout import is_file
from mcvo.formats.rigs.hints import Hints
from mcvo.formats.rigs.kalibr_lenses import read_distortion
from mcvo.formats.rigs.partial_rig import PartialRig, log, make_lens
from mcvo.formats.rigs.section import Section
from mcvo.formats.text.yaml_text import load_yaml
from mcvo.formats.transforms import pose_from_matrix
from mcvo.geometry.poses import inverse, rotation_exp
from mcvo.rig import Camera, Lens

_MATRICES = (("M1", "K1", "cameraMatrix1", "K_LEFT"), ("M2", "K2", "cameraMatrix2", "K_RIGHT"))
_DISTORTIONS = (("D1", "distCoeffs1", "D_LEFT"), ("D2", "distCoeffs2", "D_RIGHT"))
_MAX_OFF_CENTRE = 0.15
"""The farthest a principal point is from the centre without a warning, as a share of the side."""


def recognizes(file: Section) -> bool:
    """Return whether a file has the pair's lenses, or the transform between its cameras."""
    return _has_lenses(file) or _has_extrinsics(file)


def read(files: Sequence[Section], hints: Hints) -> PartialRig:
    """Read the pair. If only one of the sample's files is named, the other is sought beside it."""
    lenses = next((file for file in files if _has_lenses(file)), None)
    extrinsics = next((file for file in files if _has_extrinsics(file)), None)
    lenses = lenses or _companion(files[0], "extrinsic", "intrinsic", "M1, D1, M2 and D2")
    extrinsics = extrinsics or _companion(files[0], "intrinsic", "extrinsic", "R and T")
    extra = [file.path for file in files if file not in (lenses, extrinsics)]
    if extra:
        raise InputError(f"{extra[0]} and {files[0].path} describe two pairs; name only one pair")
    left = _lens(lenses, 0)
    right = _lens(lenses, 1)
    size = _stated_size(lenses) or _stated_size(extrinsics) or hints.camera_size(left)
    if size is None or hints.unit_m is None:
        raise _incomplete(lenses.path, extrinsics, size, hints)
    _check_centre(lenses, left, size)
    T_left_right = inverse(_right_from_left(extrinsics, hints.unit_m))
    cameras = [Camera("cam0", left, *size), Camera("cam1", right, *size, T_body_cam=T_left_right)]
    return PartialRig(lenses.path, cameras)


def _has_lenses(file: Section) -> bool:
    keys = [key for names in _MATRICES for key in names if key in file]
    return any(isinstance(file[key], Mapping | list) for key in keys)


def _has_extrinsics(file: Section) -> bool:
    return "R" in file and "T" in file


def _companion(file: Section, own: str, other: str, keys: str) -> Section:
    """Load the file whose name has `other` in place of `own`; `keys` are what it should hold."""
    path = file.path.with_name(file.path.name.replace(own, other))
    content = load_yaml(path) if path != file.path and is_file(path) else None
    if not isinstance(content, Mapping):
        raise InputError(f"{file.path} lacks {keys}; also name OpenCV's {other}s.yml")
    return Section(path, content)


def _lens(file: Section, index: int) -> Lens:
    matrix = file.first_present_key(*_MATRICES[index])
    key = file.first_present_key(*_DISTORTIONS[index])
    default = None if "distortion_model" in file else "radtan"
    if len(file.numbers(key)) == 4 and default:
        raise file.error(
            key,
            "four coefficients may be a fisheye's or a pinhole's; add a line with "
            "`distortion_model: equidistant` or `distortion_model: radtan`",
        )
    model, distortion = read_distortion(file, key, default)
    return make_lens(
        model, [*file.numbers(matrix, 9)[[0, 4, 2, 5]], *distortion], file.where(matrix)
    )


def _stated_size(file: Section) -> tuple[int, int] | None:
    if "image_width" in file:
        return file.size("image_width", "image_height")
    key = file.first_present_key("image_size", "imageSize", "Size")
    return file.size(key) if key in file else None


def _check_centre(file: Section, lens: Lens, size: tuple[int, int]) -> None:
    if np.abs(np.array([lens.cx, lens.cy]) / size - 0.5).max() > _MAX_OFF_CENTRE:
        log.warning(
            f"{file.where(file.first_present_key(*_MATRICES[0]))} has its principal point at "
            f"({lens.cx:.0f}, {lens.cy:.0f}), far from the middle of {size[0]} x {size[1]} "
            "pixels; check that the pair was calibrated at that size"
        )


def _right_from_left(file: Section, unit_m: float) -> Pose:
    """Read `T_right_left` in metres. R may be a matrix or a rotation vector."""
    R = file.numbers("R", 9, 3)
    R = R.reshape(3, 3) if len(R) == 9 else rotation_exp(R)
    T = pose_from_matrix(np.column_stack([R, file.numbers("T", 3) * unit_m]))
    if T is None:
        raise file.error("R", "expected a rotation matrix")
    return T


def _incomplete(
    lenses: Path, extrinsics: Section, size: tuple[int, int] | None, hints: Hints
) -> InputError:
    """Return the error that names what the files lack, and the command that adds it."""
    missing = []
    if size is None:
        missing.append("the image size")
    if hints.unit_m is None:
        length = np.linalg.norm(extrinsics.numbers("T", 3))
        missing.append(f"the unit of T, which is {length:.4g} long")
    files = " ".join(dict.fromkeys([str(lenses), str(extrinsics.path)]))
    example = "WxH" if size is None else f"{size[0]}x{size[1]}"
    return InputError(
        f"{lenses}: OpenCV's stereo files do not give {' or '.join(missing)}; "
        f"run `mcvo rig convert {files} --image-size {example} --unit LENGTH --out camchain.yaml`, "
        "where LENGTH is m, cm, mm or in, or the side of the chessboard's squares (as 25mm) if "
        "OpenCV was not told it"
    )
