"""OCamCalib's calib_results.txt."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.errors import InputError
from mcvo.formats.limits import MAX_DOCUMENT_BYTES, check_image_size
from mcvo.formats.rigs.partial_rig import PartialRig, make_lens
from mcvo.formats.text.rows import Row, read_table
from mcvo.rig import Camera, Lens
from mcvo.rig.models import Scaramuzza

_MAX_TERMS = 15
"""The most coefficients accepted in the direct polynomial, as a camchain holds no more."""


def recognizes(text: str) -> bool:
    """Return whether the first line of data is a count and then a number, normally negative."""
    return bool(re.match(r"\s*\d{1,2}[ \t]+[-\d]", re.sub(r"#.*", "", text)))


def read(path: Path) -> PartialRig:
    """Read one camera. The inverse polynomial is only a fit to the direct one, and is not used."""
    rows = list(read_table(path, MAX_DOCUMENT_BYTES))
    if len(rows) != 5:
        raise InputError(
            f"{path} has {len(rows)} lines of numbers; OCamCalib writes 5: the direct and the "
            "inverse polynomial, the centre, the affine parameters and the image size"
        )
    count = rows[0].numbers(0, 1)[0]
    if not 2 <= count <= _MAX_TERMS:
        raise rows[0].error(f"expected a count of 2 to {_MAX_TERMS}, then as many coefficients")
    polynomial = _exact_numbers(rows[0], int(count) + 1)[1:]
    row, column = _exact_numbers(rows[2], 2)
    c, d, e = _exact_numbers(rows[3], 3)
    height, width = _exact_numbers(rows[4], 2)
    check_image_size(width, height, f"{path}, line {rows[4].line}")
    lens = scaramuzza_lens(polynomial, np.array([[1, e], [d, c]]), (column, row), str(path))
    return PartialRig(path, [Camera("cam0", lens, int(width), int(height))])


def scaramuzza_lens(
    polynomial: Floats, affine: Floats, centre: Sequence[float], where: str
) -> Lens:
    """Return the lens whose pixel `centre + affine @ p` has the ray (p, -polynomial(|p|))."""
    f = -polynomial[0]
    if not (1 <= f <= 1e7 and np.all(np.diag(affine) > 0.1) and np.abs(affine).max() < 10):
        raise InputError(
            f"{where}: the polynomial begins with {-f:g} and the affine matrix is "
            f"{affine.tolist()}; expected minus the focal length, and nearly the identity"
        )
    scale_x, scale_y = np.diag(affine)
    shear = affine[0, 1] / scale_x, affine[1, 0] / scale_y
    with np.errstate(over="ignore"):
        terms = -polynomial[1:] * f ** np.arange(len(polynomial) - 1)
    return make_lens(Scaramuzza, [f * scale_x, f * scale_y, *centre, *shear, *terms], where)


def _exact_numbers(row: Row, count: int) -> Floats:
    if len(row.cells) != count:
        raise row.error(f"expected {count} numbers, with a point as the decimal mark")
    return row.numbers(0, count)
