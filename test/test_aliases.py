"""Programs written against an earlier release keep working, and are told the new names."""

import importlib
import inspect
import pickle
import pkgutil
import subprocess
import sys

import numpy as np
import pytest

import mcvo
from mcvo.compat import aliases
from mcvo.compat.importer import resolve
from mcvo.config import ImuConfig
from mcvo.inertial import InertialFilter
from mcvo.simulation import reference_rig


def resolved(path):
    if path.startswith("mcvo.ros."):
        pytest.importorskip("rclpy")
    return resolve(path)


def public_names(module):
    return [name for name in vars(module) if not name.startswith("_")]


@pytest.mark.parametrize(("old", "new"), aliases.MODULES.items())
def test_an_old_module_has_all_names_of_its_successor(old, new):
    successor = resolved(new)
    with pytest.warns(DeprecationWarning, match=new):
        module = importlib.import_module(old)
        own = public_names(module)
        for name in public_names(successor):
            if name not in own and f"{old}:{name}" not in aliases.NAMES:
                assert getattr(module, name) is getattr(successor, name)


@pytest.mark.parametrize(("old", "new"), aliases.NAMES.items())
def test_an_old_name_is_the_new_object(old, new):
    successor = resolved(new)
    with pytest.warns(DeprecationWarning, match=new.replace(":", ".")):
        assert resolve(old) is successor


def test_each_old_member_and_keyword_has_a_successor():
    for path, members in aliases.MEMBERS.items():
        kind = resolved(path)
        source = inspect.getsource(kind)
        for old, new in members.items():
            assert old in vars(kind)
            assert new in source
    for path, keywords in aliases.KEYWORDS.items():
        parameters = inspect.signature(resolved(path)).parameters
        assert set(keywords.values()) <= set(parameters)
        assert not set(keywords) & set(parameters)


def test_old_methods_and_attributes_act_on_the_new_ones():
    pipeline = mcvo.Pipeline(reference_rig(2))
    with pytest.warns(DeprecationWarning, match="Pipeline.onlookers is deprecated; use callbacks"):
        pipeline.onlookers.append(print)
        assert pipeline.callbacks == [print]
        pipeline.onlookers = [repr]
        assert pipeline.callbacks == [repr]
    inertial = InertialFilter(ImuConfig())
    with pytest.warns(DeprecationWarning, match="dead_reckon"):
        assert inertial.coast == inertial.dead_reckon


def test_an_old_keyword_reaches_its_parameter():
    intervals = resolve("mcvo.inertial.comparison:Intervals")
    names = [
        "seconds",
        "seen_rate",
        "felt_rate",
        "position",
        "position_sigma",
        "felt_velocity",
        "felt_step",
    ]
    with pytest.warns(DeprecationWarning, match="the keyword .* use") as caught:
        made = intervals(**{name: np.array([i]) for i, name in enumerate(names)})
    assert any("use gyro_rate" in str(warning.message) for warning in caught)
    assert made.gyro_rate == 2


def test_a_pickle_that_names_an_old_class_loads():
    with pytest.warns(DeprecationWarning):
        assert pickle.loads(b"cmcvo.inertial.navigator\nNavigator\n.") is InertialFilter


def test_each_form_of_import_works_and_the_warning_names_the_callers_line():
    program = (
        "import mcvo.tracking.lanes\n"
        "from mcvo.tracking import turns\n"
        "from mcvo.backend.gnss.slack import *\n"
        "from mcvo.calibration.rig import calibrate_rig\n"
        "print(Slack.__name__, turns.fit_turn.__name__, mcvo.tracking.lanes.LANES)\n"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "CovarianceInflation fit_rotation 8\n"
    assert "<string>:1: DeprecationWarning: mcvo.tracking.lanes is deprecated" in done.stderr


def test_a_name_that_never_was_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("mcvo.tracking.nothing")
    assert not hasattr(mcvo, "nothing")
    assert not hasattr(importlib.import_module("mcvo.inertial"), "nothing")


def test_mcvo_itself_imports_no_old_name():
    pytest.importorskip("rclpy")
    modules = [each.name for each in pkgutil.walk_packages(mcvo.__path__, "mcvo.")]
    imports = ", ".join(name for name in modules if not name.endswith("__main__"))
    command = [sys.executable, "-W", "error:mcvo:DeprecationWarning", "-c", f"import {imports}"]
    subprocess.run(command, check=True)
