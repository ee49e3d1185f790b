"""ROS parameters, made from `Config`: each setting is one, under its dotted key."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.config_file import SETTINGS, Setting, flatten, load_config, with_settings
from mcvo.formats.rigs import load_rig
from mcvo.rig import Rig

_FILES = {
    "rig": ("", "The calibration: a file, a list of files, or a recording that has one."),
    "config": ("", "A file of settings, which the other parameters override."),
    "map": ("", "The map.npz of an earlier run, to localize in: short for loops.map."),
    "mavlink": ("", "The autopilot's URL: short for ros.mavlink."),
    "frame_prefix": ("", "Short for ros.frame_prefix."),
    "out": ("out/live", "The folder for the results. It is numbered if it holds a run."),
}
_SHORT_FOR = {"map": "loops.map", "mavlink": "ros.mavlink", "frame_prefix": "ros.frame_prefix"}
_ROS_BUILT_INS = ("use_sim_time", "start_type_description_service", "qos_overrides.")


@dataclass(frozen=True)
class NodeParameters:
    """The rig, the settings and the output folder that a node was started with."""

    rig: Rig
    config: Config
    out: Path


def declare_parameters(node: Node) -> NodeParameters:
    """Check the values that a node declared from its overrides, and declare all as read-only."""
    overrides = {
        name: parameter.value
        for name, parameter in node.get_parameters_by_prefix("").items()
        if not name.startswith(_ROS_BUILT_INS)
    }
    for name in overrides:
        node.undeclare_parameter(name)
    files = {}
    for name, (default, _) in _FILES.items():
        value = overrides.pop(name, None)
        files[name] = value or default
    config = load_config(_path(files["config"]) if files["config"] else None)
    overrides |= {key: files[name] for name, key in _SHORT_FOR.items() if files[name]}
    config = with_settings(config, overrides, "parameters")
    for name, (_, description) in _FILES.items():
        _declare(node, name, files[name], ParameterDescriptor(description=description))
    for key, value in flatten(config).items():
        _declare(node, key, value, _descriptor(SETTINGS[key]))
    if not files["rig"]:
        raise InputError("the parameter rig is not set; give rig:=camchain.yaml")
    rigs = files["rig"] if isinstance(files["rig"], list) else [files["rig"]]
    return NodeParameters(load_rig(*map(_path, rigs)), config, _path(files["out"]))


def _path(value: object) -> Path:
    return Path(str(value)).expanduser()


def _declare(node: Node, name: str, value: Any, descriptor: ParameterDescriptor) -> None:
    descriptor.read_only = True
    descriptor.dynamic_typing = value is None
    node.declare_parameter(name, value, descriptor, ignore_override=True)


def _descriptor(setting: Setting) -> ParameterDescriptor:
    descriptor = ParameterDescriptor(
        description=setting.description, additional_constraints=setting.allowed
    )
    if setting.low is not None and setting.high is not None:
        if isinstance(setting.default, int):
            limits = IntegerRange(from_value=int(setting.low), to_value=int(setting.high))
            descriptor.integer_range = [limits]
        else:
            limits = FloatingPointRange(from_value=float(setting.low), to_value=float(setting.high))
            descriptor.floating_point_range = [limits]
    return descriptor
