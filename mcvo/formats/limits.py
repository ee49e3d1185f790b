"""Limits on input, well above real use. A file beyond them is rejected before it is loaded."""

from mcvo.errors import InputError

MAX_CAMERAS = 32
"""The most cameras in a rig."""
MAX_IMAGE_SIDE = 16_384
"""The largest width or height of an image, in pixels."""
MAX_IMAGE_PIXELS = 64_000_000
"""The most pixels in an image, which bounds the memory for decoding it."""
MAX_TABLE_BYTES = 512 * 2**20
"""The largest text table, such as a data.csv or a trajectory."""
MAX_HEADER_CHARACTERS = 50_000
"""The longest header of a table."""
MAX_DOCUMENT_BYTES = 4 * 2**20
"""The largest calibration or configuration file."""
MAX_NESTING = 32
"""The deepest nesting of a YAML file, which bounds the recursion in reading it."""
MAX_VALUES = 50_000
"""The most values in a YAML file, with its aliases expanded."""
MAX_VALUE_CHARACTERS = 100
"""Longer text counts as several values, so that aliases cannot multiply it either."""
MAX_MAP_BYTES = 2**32
"""The largest saved map once it is unpacked, which bounds the memory for loading it."""
MAX_MAP_EXPANSION = 20
"""How many times its own size a map may unpack to. mcvo saves maps without compression."""


def check_image_size(width: float, height: float, where: object) -> None:
    """Refuse an image that is empty or too large; `where` begins the message."""
    sides_fit = 1 <= width <= MAX_IMAGE_SIDE and 1 <= height <= MAX_IMAGE_SIDE
    if not sides_fit or width * height > MAX_IMAGE_PIXELS:
        raise InputError(
            f"{where}: the image size {width:g} x {height:g} is outside the limits of 1 to "
            f"{MAX_IMAGE_SIDE} pixels a side and {MAX_IMAGE_PIXELS // 10**6} megapixels"
        )
