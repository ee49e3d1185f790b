"""The tools for which a rig can be written."""

from pathlib import Path

from mcvo.errors import InputError
from mcvo.formats.rig_export import basalt, kalibr, openvins
from mcvo.formats.rig_export.export import Export
from mcvo.rig import Rig

_TOOLS = {"kalibr": kalibr.export, "openvins": openvins.export, "basalt": basalt.export}


def export_rig(rig: Rig, tool: str, path: Path) -> Export:
    """Convert a rig to a tool's files, of which `path` is the main one. Nothing is written yet."""
    if tool.lower() not in _TOOLS:
        raise InputError(f"cannot convert for {tool!r}; choose one of {', '.join(_TOOLS)}")
    if not path.name or path.is_dir():
        raise InputError(f"{path} is a folder; name the file to write")
    return _TOOLS[tool.lower()](rig, path)
