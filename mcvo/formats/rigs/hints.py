"""The image size and the unit of length, for calibration files that do not state them."""

import re
from dataclasses import dataclass

from mcvo.errors import InputError
from mcvo.formats.limits import check_image_size
from mcvo.formats.text.decoding import parse_number
from mcvo.rig import Lens

_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254}
"""Metres per unit of length."""


@dataclass(frozen=True)
class Hints:
    """Values from the user or the recording, used only by formats that do not state them."""

    image_size: tuple[int, int] | None = None
    """Width and height of one camera's images, or of a pair's side by side."""
    unit_m: float | None = None
    """The file's unit of length, in metres."""

    def camera_size(self, lens: Lens) -> tuple[int, int] | None:
        """Return one camera's width and height, or None if `image_size` is unknown.

        A pair side by side is recognized by a principal point near a quarter of the width.
        """
        if self.image_size is None:
            return None
        width, height = self.image_size
        side_by_side = width % 2 == 0 and lens.cx / width < 0.75 * lens.cy / height
        return (width // 2 if side_by_side else width), height


def parse_image_size(text: str, where: str) -> tuple[int, int]:
    """Parse width and height from "1280x720". `where` begins the message of an error."""
    match = re.fullmatch(
        r"(\d{1,6}) *[x*, \N{MULTIPLICATION SIGN}] *(\d{1,6})", text.strip().lower()
    )
    if not match:
        raise InputError(f"{where} is {text!r}; expected width and height, such as 1280x720")
    width = int(match[1])
    height = int(match[2])
    check_image_size(width, height, where)
    return width, height


def parse_unit(text: str, where: str) -> float:
    """Parse a unit ("mm") or a length ("24.5mm") as metres. `where` begins an error message."""
    name = text.strip().lower()
    unit = next((unit for unit in ("mm", "cm", "in", "m") if name.endswith(unit)), None)
    count = parse_number(name.removesuffix(unit) or 1) if unit else None
    if unit is None or count is None or not 1e-6 <= count * _METRES[unit] <= 1e3:
        raise InputError(
            f"{where} is {text!r}; expected m, cm, mm or in, or the side of a chessboard's square "
            "such as 24.5mm"
        )
    return count * _METRES[unit]
