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
    """Whether a line is labelled as a projection, or the first begins with 12 bare numbers."""
    data = re.sub(r"#.*", "", text).strip()
    cells = re.split(r"[\s,;]+", data.partition("\n")[0].strip(), maxsplit=12)
    bare = len(cells) == 12 and all(parse_number(cell) is not None for cell in cells)
    return bare or bool(_LABELLED_LINE.search(data))


def read(path: Path, hints: Hints) -> PartialRig:
    """The cameras that have images beside the file, the grey pair by preference; or else all."""
    table = list(read_rows(path, MAX_DOCUMENT_BYTES))
    rows = _projection_rows(table)
    check_camera_count(len(rows), path)
    images = {n: files[0] for n in rows if (files := image_files(path.parent / f"image_{n}"))}
    used = [0, 1] if {0, 1} <= images.keys() else sorted(images or rows)
    sizes = _stated_sizes(table) | {n: read_image(images[n]).shape[::-1] for n in used if images}
    cameras = [_camera(n, rows[n], sizes.get(n), hints) for n in used]
    if cameras and not sizes and hints.image_size is None:
        size = f"{cameras[0].width} x {cameras[0].height}"
        log.warning(f"{path} gives no image size and has no images beside it; assuming {size}")
    return PartialRig(path, cameras)


def assumed_size(lens: Lens) -> tuple[int, int]:
    """The size of an image with the principal point in its middle, where no size is given."""
    return round(2 * lens.cx), round(2 * lens.cy)


def _projection_rows(table: Sequence[Row]) -> dict[int, Row]:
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
    """The raw data's file gives the size of each rectified image."""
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
    return Camera(f"cam{index}", lens, int(width), int(height), T)
