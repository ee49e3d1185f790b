"""Read settings from a YAML file, from `--set KEY=VALUE`, or from flat ROS parameters."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import ValidationError

from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.text.decoding import parse_number
from mcvo.formats.text.yaml_text import load_yaml, yaml_text

FORMAT_VERSION = 1
"""The version of settings files."""
_VERSION_KEY = "format_version"
_MAX_KEY_CHARACTERS = 100
"""Longer keys are cut, which bounds error messages and the search for similar keys."""


@dataclass(frozen=True)
class Setting:
    """One field of `Config` under its dotted key, such as tracking.threads."""

    key: str
    default: Any
    description: str
    low: float | None
    high: float | None
    choices: tuple[str, ...] = ()

    @property
    def allowed(self) -> str:
        """The setting's allowed values, in words."""
        if self.choices:
            return " or ".join(self.choices)
        if isinstance(self.default, bool):
            return "true or false"
        if not isinstance(self.default, int | float):
            return "text"
        kind = "a whole number" if isinstance(self.default, int) else "a number"
        low = "" if self.low is None else f" from {self.low:g}"
        high = "" if self.high is None else f" to {self.high:g}"
        return kind + low + high


def _settings() -> Iterator[Setting]:
    for group, options in Config():
        for name, field in type(options).model_fields.items():
            choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
            yield Setting(
                key=f"{group}.{name}",
                default=field.default,
                description=field.description,
                low=_bound(field.metadata, "ge"),
                high=_bound(field.metadata, "le"),
                choices=choices,
            )


def _bound(rules: Iterable[Any], kind: str) -> float | None:
    """Return the bound "ge" or "le" among a pydantic field's constraints, or None."""
    return next((getattr(rule, kind) for rule in rules if hasattr(rule, kind)), None)


SETTINGS = {setting.key: setting for setting in _settings()}


def load_config(path: Path | None = None, assignments: Iterable[str] = ()) -> Config:
    """Return the defaults, overridden by a file and then by each KEY=VALUE."""
    config = with_settings(Config(), _read(path), str(path)) if path else Config()
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment!r}: write KEY=VALUE, such as imu.enabled=false")
        config = with_settings(config, {key.removesuffix(":"): value.strip()}, "--set")
    return config


def with_settings(config: Config, values: Mapping[str, object], where: str) -> Config:
    """Return a copy with some dotted keys changed. `where` begins the message of an error."""
    for key, value in values.items():
        setting = _find(_normalized_key(key), where)
        group, name = setting.key.split(".")
        tree = config.model_dump()
        tree[group][name] = _typed(setting, value)
        try:
            config = Config.model_validate(tree)
        except ValidationError as error:
            shown = "empty" if value in (None, "") else f"{value!r:.60}"
            advice = _advice(setting, value, error)
            raise InputError(f"{where}: {setting.key} is {shown}; {advice}") from None
    return config


def flatten(config: Config) -> dict[str, Any]:
    """Return every value by its dotted key."""
    return dict(_leaves(config.model_dump()))


def config_text(config: Config) -> str:
    """Return YAML with every setting, which `load_config` reads back unchanged."""
    return yaml_text({_VERSION_KEY: FORMAT_VERSION, **config.model_dump()})


def _read(path: Path) -> dict[str, object]:
    content = load_yaml(path)
    if not isinstance(content, Mapping | None):
        raise InputError(f"{path} has no keys; expected lines such as 'imu.enabled: false'")
    values: dict[str, object] = {}
    for key, value in _leaves(content or {}):
        if key in values and values[key] != value:
            raise InputError(f"{path}: {key} is given twice; remove one")
        values[key] = value
    version = values.pop(_VERSION_KEY, FORMAT_VERSION)
    if parse_number(version) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path}: {_VERSION_KEY} is {version!r:.60}, but this mcvo reads up to {FORMAT_VERSION}"
        )
    return values


def _leaves(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yield the dotted keys and values of a tree. A group with no lines yields nothing."""
    for name, value in tree.items():
        key = (prefix + _normalized_key(name))[:_MAX_KEY_CHARACTERS]
        if isinstance(value, Mapping) and key not in SETTINGS:
            yield from _leaves(value, f"{key}.")
        elif value is not None or key not in Config.model_fields:
            yield key, value


def _normalized_key(key: object) -> str:
    return str(key).strip().lower().replace("-", "_")


def _typed(setting: Setting, value: object) -> object:
    """Parse a numeric setting's value: pydantic takes true for 1, and not 1e3 for an integer."""
    numeric = isinstance(setting.default, int | float) and not isinstance(setting.default, bool)
    return parse_number(value) if numeric else value


def _advice(setting: Setting, value: object, error: ValidationError) -> str:
    """Return what a setting expects, in the words of its own validator if it has one."""
    problem = error.errors()[0]
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    if problem["type"] == "string_type" and isinstance(value, int | float):
        return "expected text, so put it in quotes"
    return f"expected {setting.allowed}"


def _find(key: str, where: str) -> Setting:
    """Return the setting of a key, or raise InputError with the most similar keys."""
    if key in SETTINGS:
        return SETTINGS[key]
    key = key[:_MAX_KEY_CHARACTERS]
    name = key.rpartition(".")[2]
    similar = (
        [known for known in SETTINGS if known.startswith(f"{key}.")]
        or get_close_matches(key, SETTINGS, n=1, cutoff=0.85)
        or [known for known in SETTINGS if known.endswith(f".{name}")]
        or get_close_matches(key, SETTINGS, n=1)
    )
    advice = f"did you mean {' or '.join(similar)}?" if similar else "docs/settings.md lists them"
    raise InputError(f"{where}: {key!r:.80} is no setting; {advice}")
