"""What the readers of users' text share: plain text, YAML and tables, as people save them."""

import re

from mcvo.formats.decoding import parse_number, read_text
from mcvo.formats.rows import Row, read_header, read_rows, read_table
from mcvo.formats.yaml_text import load_yaml, parse_yaml

__all__ = [
    "Row",
    "load_yaml",
    "natural_order",
    "parse_number",
    "parse_yaml",
    "read_header",
    "read_rows",
    "read_table",
    "read_text",
]


def natural_order(name: object) -> list[str | int]:
    """A sort key that puts cam2 before cam10."""
    parts = re.split(r"([0-9]{1,100})", str(name))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]
