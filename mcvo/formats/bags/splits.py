"""Find the missing or unread parts of a split bag, by its metadata.yaml or its file names."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats import layout
from mcvo.formats.text.ordering import natural_order
from mcvo.formats.text.yaml_text import load_yaml

_NUMBERED = re.compile(r"(?i)(.*)_(0|[1-9][0-9]{0,4})(\.(?:bag|mcap|db3))\Z")
_ROS1_DATE = re.compile(r"\d{4}(-\d\d){5}\Z")
_MAX_NAMED = 3
"""The most parts that a warning names, so that it stays one short line."""

_Series = tuple[str, str]
"""What the names of one bag's parts share: the stem and the suffix."""


def split_warnings(files: Sequence[Path]) -> Iterator[str]:
    """Yield a warning for each way in which `files`, of one folder, miss parts of a recording."""
    folder = files[0].parent
    read = {_part_name(file) for file in files}
    present = read | {_part_name(path) for path in layout.storage_files(folder)}
    listed = _listed_parts(folder)
    if listed & read:  # Otherwise the files were renamed, or the list is another bag's.
        missing = listed - present
        if missing:
            yield (
                f"{folder} lacks {_short_list(missing)} of the {len(listed)} parts that its "
                "metadata.yaml lists; reading the rest"
            )
        unread = (listed & present) - read
        if unread:
            yield (
                f"only {_short_list(read)} of a split bag is read, not {_short_list(unread)}; "
                f"name the folder {folder} to read all"
            )
        return
    numbers = _numbers(read)
    unread = {name for name in present - read if _is_other_part(name, numbers)}
    if unread:
        yield (
            f"only {_short_list(read)} is read, not {_short_list(unread)}; "
            f"if they are parts of one recording, name the folder {folder}"
        )
        return
    for (stem, suffix), found in numbers.items():
        absent = _absent_numbers(found, suffix)
        if absent:
            gaps = _short_list({f"_{number}" for number in absent})
            yield f"{folder}: the numbers of {stem}*{suffix} skip {gaps}; reading the rest"


def _part_name(path: Path) -> str:
    """Return a part's name without the suffix of a compressed or unclosed file."""
    return path.name.removesuffix(".zstd").removesuffix(".active")


def _listed_parts(folder: Path) -> set[str]:
    """Return the parts that metadata.yaml lists, or none if it cannot be read."""
    try:
        listed = load_yaml(folder / "metadata.yaml")["rosbag2_bagfile_information"]
        return {_part_name(Path(name)) for name in listed["relative_file_paths"]}
    except (InputError, LookupError, TypeError):
        return set()


def _numbers(names: set[str]) -> dict[_Series, set[int]]:
    """Return the parts' numbers by series. ROS 1 may put each part's date before its number."""
    numbers = defaultdict[_Series, set[int]](set)
    for match in filter(None, map(_NUMBERED.match, sorted(names))):
        stem, number, suffix = match.groups()
        numbers[_ROS1_DATE.sub("", stem), suffix].add(int(number))
    return dict(numbers)


def _is_other_part(name: str, numbers: dict[_Series, set[int]]) -> bool:
    """Return whether a file belongs to one of the series, with a number that is not read."""
    own = _numbers({name}).items()
    return any(series in numbers and not number <= numbers[series] for series, number in own)


def _absent_numbers(found: set[int], suffix: str) -> set[int]:
    """Return the gaps in the parts' numbers.

    ROS 2 counts from 0. ROS 1's --max-splits deletes the oldest parts on purpose.
    """
    first = 0 if len(found) > 1 and suffix.lower() != ".bag" else min(found)
    return set(range(first, max(found))) - found


def _short_list(names: set[str]) -> str:
    first = ", ".join(sorted(names, key=natural_order)[:_MAX_NAMED])
    return first if len(names) <= _MAX_NAMED else f"{first} and {len(names) - _MAX_NAMED} more"
