"""A node goes on reporting while it waits for another that compiles, and while it compiles."""

import fcntl
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import rclpy
from rclpy.parameter import Parameter
from ros.bench import Listener
from tiny_kernels import TinyPackage

from mcvo.core.jit.progress import Compilation
from mcvo.formats.rigs import write_camchain
from mcvo.geometry.poses import pose
from mcvo.rig import Camera, Rig
from mcvo.rig.models import Pinhole
from mcvo.ros.nodes.base import StageNode
from mcvo.ros.outputs.diagnostics import NodeStatus
from mcvo.ros.player import standalone_node


class IdleNode(StageNode):
    def tick(self):
        pass

    def report(self):
        return NodeStatus()


@pytest.fixture
def listener(domain):
    with standalone_node("test") as node:
        yield Listener(node)


@pytest.fixture
def idle_node(listener, tmp_path):
    camera = Camera("cam0", Pinhole(50.0, 50.0, 32.0, 24.0), 64, 48, pose())
    write_camchain(tmp_path / "rig.yaml", Rig((camera,)))
    node = rclpy.create_node(
        "idle",
        context=listener.node.context,
        parameter_overrides=[Parameter("rig", value=str(tmp_path / "rig.yaml"))],
        automatically_declare_parameters_from_overrides=True,
    )
    yield IdleNode(node)
    node.destroy_node()


def test_a_node_is_not_ready_until_it_has_waited_and_compiled(
    listener, idle_node, tmp_path, monkeypatch
):
    tiny = TinyPackage(tmp_path, monkeypatch)
    may_finish = threading.Event()

    def compile_slowly():
        tiny.run()
        may_finish.wait(30)

    def state_at_status(phrase):
        listener.wait_for_status("idle", phrase)
        return listener.value("idle", "ready"), listener.value("idle", "compiling")

    monkeypatch.setattr("mcvo.warmup.PARTS", [compile_slowly])
    monkeypatch.setattr("mcvo.core.jit.workers._available_cores", lambda: 1)
    monkeypatch.setattr(
        "mcvo.ros.nodes.base.Compilation", partial(Compilation, lock=tmp_path / "lock")
    )
    with ThreadPoolExecutor() as pool, (tmp_path / "lock").open("w") as other_node:
        fcntl.flock(other_node, fcntl.LOCK_EX)
        warming = pool.submit(idle_node.warm_up)
        assert state_at_status("waiting for another process") == ("False", "True")
        other_node.close()
        assert state_at_status("2 of at most") == ("False", "True")
        may_finish.set()
        warming.result()
    listener.executor.add_node(idle_node.node)
    assert state_at_status("running") == ("True", "False")
