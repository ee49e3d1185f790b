"""Real-time visual odometry for multi-camera rigs.

The names below are all that most programs need; docs/library.md has an example. Each is imported
at its first use, so that `import mcvo` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcvo.compat.aliases import MODULES as _MOVED_MODULES
from mcvo.compat.importer import install as _install_aliases

if TYPE_CHECKING:
    from mcvo.config import Config
    from mcvo.core.process import tune_process
    from mcvo.errors import InputError
    from mcvo.evaluation import evaluate
    from mcvo.formats.recordings import open_recording
    from mcvo.formats.rigs import load_rig
    from mcvo.formats.trajectories import read_trajectory, write_trajectory
    from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample
    from mcvo.messages import Estimate
    from mcvo.pipeline import Pipeline
    from mcvo.result import Result, State
    from mcvo.rig import Rig

__version__ = "0.1.0"
__all__ = [
    "Config",
    "Estimate",
    "Frame",
    "GnssFix",
    "GnssPose",
    "ImuSample",
    "InputError",
    "Pipeline",
    "Result",
    "Rig",
    "State",
    "evaluate",
    "load_rig",
    "open_recording",
    "read_trajectory",
    "tune_process",
    "write_trajectory",
]
_MODULES = {
    "Config": "config",
    "Estimate": "messages",
    "Frame": "measurements",
    "GnssFix": "measurements",
    "GnssPose": "measurements",
    "ImuSample": "measurements",
    "InputError": "errors",
    "Pipeline": "pipeline",
    "Result": "result",
    "Rig": "rig",
    "State": "result",
    "evaluate": "evaluation",
    "load_rig": "formats.rigs",
    "open_recording": "formats.recordings",
    "read_trajectory": "formats.trajectories",
    "tune_process": "core.process",
    "write_trajectory": "formats.trajectories",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"mcvo.{_MODULES[name]}"), name)
    if f"mcvo.{name}" in _MOVED_MODULES:
        return import_module(f"mcvo.{name}")
    raise AttributeError(f"module 'mcvo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_install_aliases()
