"""KITTI's calib.txt and calib_cam_to_cam.txt: the projection matrices of rectified cameras."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mcvo.formats.images import read_image
from mcvo.formats.layout import image_files
from mcvo.formats.limits import MAX_DOCUMENT_BYTES, check_image_size
from mcvo.formats.rigs.hints import Hints
from mcvo.formats.rigs.partial_rig import PartialRig, check_camera_count, log, make_lens
from mcvo.formats.text.decoding import parse_number
from mcvo.formats.text.rows import Row, read_rows
from mcvo.geometry.poses import pose
from mcvo.rig import Camera, Lens
from mcvo.rig.models import Pinhole

_PROJECTION = r"(?i)\s*P(?:_rect_0)?([0-3]) *"
_LABELLED_LINE = re.compile(r"(?im)^[ \t]*P(?:_rect_0)?[0-3] *:([ \t]*[-+.\d]\S*[ \t]){3}")


def recognizes(text: str) -> bool:
    """Return whether a line is labelled as a projection, or the first line is 12 bare numbers."""
    data = re.sub(r"#.*", "", text).strip()
    cells = re.split(r"[\s,;]+", data.partition("\n")[0].strip(), maxsplit=12)
    bare = len(cells) == 12 and all(parse_number(cell) is not None for cell in cells)
    return bare or bool(_LABELLED_LINE.search(data))


def read(path: Path, hints: Hints) -> PartialRig:
    """Read the cameras that have images beside the file, preferably the grey pair; else all."""
    table = list(read_rows(path, MAX_DOCUMENT_BYTES))
    rows = _projection_rows(table)
    check_camera_count(len(rows), path)
    images = {}
    for index in rows:
        files = image_files(path.parent / f"image_{index}")
        if files:
            images[index] = files[0]
    used = [0, 1] if {0, 1} <= images.keys() else sorted(images or rows)
    sizes = _stated_sizes(table)
    if images:
        sizes |= {index: read_image(images[index]).shape[::-1] for index in used}
    cameras = [_camera(index, rows[index], sizes.get(index), hints) for index in used]
    if cameras and not sizes and hints.image_size is None:
        size = f"{cameras[0].width} x {cameras[0].height}"
        log.warning(f"{path} gives no image size and has no images beside it; assuming {size}")
    return PartialRig(path, cameras)


def assumed_size(lens: Lens) -> tuple[int, int]:
    """Return the image size that centres the principal point, for a file that gives no size."""
    return round(2 * lens.cx), round(2 * lens.cy)


def _projection_rows(table: Sequence[Row]) -> dict[int, Row]:
    """Return the numbers of each projection matrix, by camera index."""
    rows = {}
    labelled = False
    for row in table:
        label, colon, rest = " ".join(row.cells).rpartition(":")
        numbers = Row(row.path, row.line, rest.split())
        if match := re.fullmatch(_PROJECTION, label):
            rows[int(match[1])] = numbers
            labelled = True
        elif not colon and not labelled and len(rows) < 4 and parse_number(row.cells[0]):
            rows[len(rows)] = numbers
    return rows


def _stated_sizes(table: Sequence[Row]) -> dict[int, Sequence[float]]:
    """Return the size of each rectified image, which only the raw data's file gives."""
    return {
        int(match[1]): row.numbers(1, 2).tolist()
        for row in table
        if (match := re.fullmatch(r"(?i)S_rect_0([0-3]):", row.cells[0]))
    }


def _camera(index: int, row: Row, size: Sequence[float] | None, hints: Hints) -> Camera:
    if len(row.cells) != 12:
        raise row.error(f"{len(row.cells)} numbers; expected 12, with a point as the decimal mark")
    P = row.numbers(0, 12).reshape(3, 4)
    where = f"{row.path}, line {row.line}"
    lens = make_lens(Pinhole, (P[0, 0], P[1, 1], P[0, 2], P[1, 2]), where)
    K = np.array([[lens.fx, 0, lens.cx], [0, lens.fy, lens.cy], [0, 0, 1]])
    if np.abs(P).max() > 1e9 or not np.allclose(P[:, :3], K):
        raise row.error("not a rectified camera; expected fx 0 cx tx 0 fy cy ty 0 0 1 tz")
    width, height = size or hints.image_size or assumed_size(lens)
    check_image_size(width, height, where)
    T = pose(None, -np.linalg.solve(K, P[:, 3]))
    return Camera(f"cam{index}", lens, int(width), int(height), T_body_cam=T)
