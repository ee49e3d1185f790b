"""Build a scenario from command-line options."""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ValidationError

from mcvo.errors import InputError
from mcvo.formats.text.yaml_text import parse_yaml
from mcvo.simulation.scenario import (
    Booms,
    Faults,
    Gnss,
    Imu,
    Knock,
    Lorry,
    Outage,
    Scenario,
    StaleFile,
)

NAMED_FAULTS = {
    "blind-pair": "faults.blind=[{start: 5, duration: 10, cameras: [0, 1]}]",
    "one-camera": "faults.dead=[{start: 5, cameras: [1, 2, 3]}]",
    "all-blind": "faults.blind=[{start: 10, duration: 1}]",
    "exposure-steps": "faults.exposure_step=2",
    "dropped-images": "faults.dropped=0.1",
    "airframe": "faults.airframe=true",
    "fast-yaw": "yaw_rate_deg=180",
    "moving-object": "moving_object={start: 5, duration: 10}",
    "knock": "knocks=[{time: 10}]",
    "stale-file": "stale={}",
    "flexible-booms": "booms={}",
    "late-stamps": "faults.stamp_delay=0.025",
    "rotor-vibration": "imu.vibration=1",
    "motion-blur": "exposure_time=0.008",
    "take-off": "take_off=2",
    "free-running": "phases=[0, 0.031, 0.058, 0.077]",
    "rolling-shutter": "readout=0.025",
    "late-imu": "imu.outages=[{duration: 0.7}]",
    "wild-stamp": "faults.wild_stamps=[8]",
    "clock-step": "faults.clock_step={time: 8}",
    "projector": "faults.projector=0.7",
    "lorry": "lorry={start: 8, duration: 2}",
    "gnss-late": "gnss.stamp_delay=0.15",
    "gnss-outage": "gnss.outages=[{start: 6, duration: 20}]",
    "gnss-jumps": "gnss.jumps=0.05",
    "false-fix": "gnss.false_fixes=[{start: 10, duration: 4}]",
}
"""Common faults, as the assignments that they stand for."""

_GROUPS: dict[str, type[BaseModel]] = {
    "faults": Faults,
    "imu": Imu,
    "gnss": Gnss,
    "knocks": Knock,
    "moving_object": Outage,
    "stale": StaleFile,
    "booms": Booms,
    "lorry": Lorry,
}


def scenario_from(
    options: Mapping[str, Any], faults: Iterable[str] = (), assignments: Iterable[str] = ()
) -> Scenario:
    """Build a scenario from `options`, then named faults, then KEY=VALUE with a YAML value."""
    tree = dict(options)
    faults = list(faults)
    for name in faults:
        if name not in NAMED_FAULTS:
            raise InputError(f"--fault {name!r} is unknown; use one of {', '.join(NAMED_FAULTS)}")
        _assign(tree, NAMED_FAULTS[name], extend=True)
    for assignment in assignments:
        _assign(tree, assignment, extend=False)
    if options.get("imu", {}) is None and "rotor-vibration" in faults:
        raise InputError("--fault rotor-vibration shakes the IMU; leave out --no-imu")
    try:
        return Scenario.model_validate(tree)
    except ValidationError as error:
        raise InputError(_explain(error.errors()[0])) from None


def _assign(tree: dict[str, Any], assignment: str, extend: bool) -> None:
    """Set a dotted key in nested options. With `extend`, a list is appended to the one there."""
    key, equals, text = assignment.partition("=")
    advice = f"--set {assignment!r}: write KEY=VALUE with a YAML value, such as gnss.rate=5"
    try:
        value = parse_yaml(text, "--set")
    except InputError:
        raise InputError(advice) from None
    if not equals:
        raise InputError(advice)
    *groups, last = key.strip().split(".")
    for group in groups:
        tree[group] = dict(tree[group]) if isinstance(tree.get(group), dict) else {}
        tree = tree[group]
    if extend and isinstance(value, list):
        value = tree.get(last, []) + value
    tree[last] = value


def _explain(problem: Mapping[str, Any]) -> str:
    """Turn one of pydantic's validation errors into a line for the user."""
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        similar = get_close_matches(key, list(_keys()), n=1)
        advice = f"did you mean {similar[0]!r}?" if similar else "see mcvo/simulation/scenario.py"
        return f"{key!r} is no option of the simulator; {advice}"
    message = str(problem["msg"]).removeprefix("Value error, ")
    return f"{key} = {problem['input']!r}: {message}" if key else message


def _keys() -> Iterator[str]:
    yield from Scenario.model_fields
    for group, model in _GROUPS.items():
        yield from (f"{group}.{name}" for name in model.model_fields)
