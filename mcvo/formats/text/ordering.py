"""The natural sort order of names with numbers in them."""

import re


def natural_order(name: object) -> list[str | int]:
    """Return a sort key that puts cam2 before cam10."""
    parts = re.split(r"([0-9]{1,100})", str(name))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]
