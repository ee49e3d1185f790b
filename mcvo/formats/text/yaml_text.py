"""YAML as people type it and as OpenCV writes it, within the limits on input."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import yaml

from mcvo.errors import InputError
from mcvo.formats import limits
from mcvo.formats.text.decoding import read_text

if TYPE_CHECKING or yaml.__with_libyaml__:
    from yaml import CSafeLoader as SafeLoader
else:
    from yaml import SafeLoader

_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?(?:[0-9](?:_?[0-9]){0,19}|0x[0-9a-fA-F]{1,16})\Z")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_REAL = re.compile(
    rf"[-+]?(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]{{1,3}})?\Z"
    r"|[-+]?\.(?i:inf)\Z|\.(?i:nan)\Z"
)


class _LimitError(InputError):
    """The text exceeds a limit on input, so that trying another tab width is pointless."""


def load_yaml(path: Path) -> Any:
    """Load a YAML file, which may be in OpenCV's dialect. An empty file gives None."""
    return parse_yaml(read_text(path), str(path))


def parse_yaml(text: str, where: str) -> Any:
    """Parse YAML text. `where` begins the message of an error."""
    # The editor's tab width is unknown, and matters where both tabs and spaces indent.
    is_mixed = re.search(r"(?m)^[ -]*\t", text) and re.search(r"(?m)^\t* |-\t", text)
    if is_mixed:
        for tab_width in (4, 3, 8):
            try:
                return _parse(text.expandtabs(tab_width), where)
            except _LimitError:
                raise
            except InputError:
                continue
    return _parse(text.expandtabs(2), where)


def yaml_text(content: object) -> str:
    """Return YAML with keys in their order, quoting text that would be read as a number."""
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False)


def _parse(text: str, where: str) -> Any:
    text = re.sub(r"(?mi)^ *%YAML.*", "", text)
    text = re.sub(r"\n--- *\Z", "", text.rstrip())  # As `ros2 topic echo --once` ends.
    text = re.sub(r"(?m)^( *[A-Za-z_][\w.]*):(?=[-+.\d\"\[!])", r"\1: ", text)
    try:
        _check_limits(text, where)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # libyaml reads ahead, to a limit of its own.
            raise _too_deep(where) from error
        lines = text.split("\n")
        line = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
        problem = " ".join(str(error.problem).split())[:200]
        raise InputError(
            f"{where}, line {line + 1} ({lines[line].strip()[:60]!r}): not valid YAML: {problem}"
        ) from error
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, OverflowError) as error:
        problem = " ".join(str(error).split())[:200]
        raise InputError(f"{where}: not valid YAML: {problem}") from error


class _Loader(SafeLoader):
    """Accepts OpenCV's tags, and refuses a key that is given two different values.

    Numbers are decimal, as in YAML 1.2: 045 is 45 and 1e-3 is a number, but 1:30 is text.
    """

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [rule for rule in rules if rule[0].removeprefix(_TAG) in ("bool", "null", "merge")]
        for first, rules in SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        if isinstance(node, yaml.MappingNode):
            _check_duplicate_keys(node)
        return super().construct_mapping(node, deep)

    def construct_integer(self, node: yaml.ScalarNode) -> int:
        text = self.construct_scalar(node)
        if not _INTEGER.match(text):
            raise ValueError(f"{text!r:.40} is no whole number")
        return int(text, 16 if "x" in text else 10)


class _Dumper(yaml.SafeDumper):
    """Quotes the text that `_Loader` would read as a number."""


_Loader.add_multi_constructor(
    f"{_TAG}opencv-", lambda loader, _, node: loader.construct_mapping(node)
)
_Loader.add_constructor(f"{_TAG}int", _Loader.construct_integer)
_Loader.add_implicit_resolver(f"{_TAG}int", _INTEGER, list("-+0123456789"))
_Loader.add_implicit_resolver(f"{_TAG}float", _REAL, list("-+.0123456789"))
_Dumper.add_implicit_resolver(f"{_TAG}float", _REAL, list("-+.0123456789"))


def _check_duplicate_keys(node: yaml.MappingNode) -> None:
    """Refuse a mapping in which one key has two different values."""
    values_by_key: dict[str, object] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode) or key.value == "<<":
            continue
        first_value = values_by_key.setdefault(key.value, value.value)
        if first_value != value.value:
            problem = f"{key.value} is given twice; remove one"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)


def _check_limits(text: str, where: str) -> None:
    """Refuse deep nesting, and aliases that expand too far, before any object is built."""
    count = 0
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        size = 1
        if isinstance(event, yaml.ScalarEvent):
            size += len(event.value) // limits.MAX_VALUE_CHARACTERS
            sizes[event.anchor] = size
        elif isinstance(event, yaml.AliasEvent):
            size = sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = limits.MAX_VALUES  # An alias inside its own anchor is infinite.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = count - start
        count += size
        if len(opened) > limits.MAX_NESTING:
            raise _too_deep(where)
        if count > limits.MAX_VALUES:
            raise _LimitError(f"{where} expands past the limit of {limits.MAX_VALUES} values")


def _too_deep(where: str) -> InputError:
    return _LimitError(f"{where} is nested past the limit of {limits.MAX_NESTING} levels")
