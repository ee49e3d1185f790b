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


class _PastLimit(InputError):
    """No other tab width would mend this."""


def load_yaml(path: Path) -> Any:
    """The content of a YAML file, OpenCV's dialect included. An empty file gives None."""
    return parse_yaml(read_text(path), str(path))


def parse_yaml(text: str, where: str) -> Any:
    """The content of YAML text. `where` begins the message of an error."""
    # The editor's tab width is not on record, and matters where spaces indent too.
    is_mixed = re.search(r"(?m)^[ -]*\t", text) and re.search(r"(?m)^\t* |-\t", text)
    for tab_width in (4, 3, 8) if is_mixed else ():
        try:
            return _parse(text.expandtabs(tab_width), where)
        except _PastLimit:
            raise
        except InputError:
            continue
    return _parse(text.expandtabs(2), where)


def yaml_text(content: object) -> str:
    """YAML with keys in their order, in which text that would be read as a number is quoted."""
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False)


def _parse(text: str, where: str) -> Any:
    text = re.sub(r"(?mi)^ *%YAML.*", "", text)
    text = re.sub(r"\n--- *\Z", "", text.rstrip())  # As `ros2 topic echo --once` ends.
    text = re.sub(r"(?m)^( *[A-Za-z_][\w.]*):(?=[-+.\d\"\[!])", r"\1: ", text)
    try:
        _check_extent(text, where)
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
    """Takes OpenCV's tags, and refuses a key that is given two values.

    Numbers are decimal, as in YAML 1.2: 045 is 45 and 1e-3 is a number, but 1:30 is text.
    """

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [rule for rule in rules if rule[0].removeprefix(_TAG) in ("bool", "null", "merge")]
        for first, rules in SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen: dict[str, object] = {}
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            named = isinstance(key, yaml.ScalarNode) and key.value != "<<"
            if named and seen.setdefault(key.value, value.value) != value.value:
                problem = f"{key.value} is given twice; remove one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)

    def construct_integer(self, node: yaml.ScalarNode) -> int:
        text = self.construct_scalar(node)
        if not _INTEGER.match(text):
            raise ValueError(f"{text!r:.40} is no whole number")
        return int(text, 16 if "x" in text else 10)


class _Dumper(yaml.SafeDumper):
    """Knows what `_Loader` takes for a number."""


_Loader.add_multi_constructor(
    f"{_TAG}opencv-", lambda loader, _, node: loader.construct_mapping(node)
)
_Loader.add_constructor(f"{_TAG}int", _Loader.construct_integer)
_Loader.add_implicit_resolver(f"{_TAG}int", _INTEGER, list("-+0123456789"))
_Loader.add_implicit_resolver(f"{_TAG}float", _REAL, list("-+.0123456789"))
_Dumper.add_implicit_resolver(f"{_TAG}float", _REAL, list("-+.0123456789"))


def _check_extent(text: str, where: str) -> None:
    """Refuse deep nesting, and aliases that multiply, before anything is built."""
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
            sizes[event.anchor] = limits.MAX_VALUES  # Inside itself, it has no end.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = count - start
        count += size
        if len(opened) > limits.MAX_NESTING:
            raise _too_deep(where)
        if count > limits.MAX_VALUES:
            raise _PastLimit(f"{where} expands past the limit of {limits.MAX_VALUES} values")


def _too_deep(where: str) -> InputError:
    return _PastLimit(f"{where} is nested past the limit of {limits.MAX_NESTING} levels")
