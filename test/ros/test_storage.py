"""The backend node and its disk, and the supervisor's end of a flight."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
import rclpy
from flights import flight as simulated
from flights import tracks
from nav_msgs.msg import Odometry
from rclpy.parameter import Parameter
from ros.bench import MCVO, Listener, Live, running

from mcvo.backend import Backend
from mcvo.formats.flight_log import FILE_NAME, FlightLog
from mcvo.formats.rigs import write_camchain
from mcvo.formats.run_folder import read_run
from mcvo.messages import Resected
from mcvo.pipeline import Pipeline
from mcvo.ros import NAMESPACE
from mcvo.ros.nodes.backend import BackendNode
from mcvo.ros.player import Player, standalone_node
from mcvo.ros.supervisor import stop
from mcvo.ros.transport import channels
from mcvo.ros.transport.channels import ChannelPublisher, Label
from mcvo.simulation import reference_rig


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    """A rig file, and what resection makes of ten frame sets."""
    flown = simulated(1.0, rig=reference_rig(2))
    path = tmp_path_factory.mktemp("rig") / "camchain.yaml"
    write_camchain(path, flown.rig)
    inputs = []
    pipeline = Pipeline(flown.rig)
    pipeline.on_backend_input = inputs.append
    for tracked in tracks(flown, points_per_camera=40):
        pipeline.add(tracked)
    pipeline.finish()
    return path, [Resected(one.estimate, one.keyframe) for one in inputs]


@pytest.fixture
def bench(domain, short, tmp_path, monkeypatch):
    """The resection node's publisher, and a way to start a backend node in this process."""
    monkeypatch.setattr("os.nice", lambda _: 0)
    with standalone_node("resection") as resection:

        @contextmanager
        def backend():
            files = {"rig": short[0], "out": tmp_path / "out"}
            node = rclpy.create_node(
                "backend",
                context=resection.context,
                namespace=NAMESPACE,
                parameter_overrides=[Parameter(k, value=str(v)) for k, v in files.items()],
                automatically_declare_parameters_from_overrides=True,
            )
            backend_node = BackendNode(node)
            try:
                yield backend_node, Listener(node)
            finally:
                backend_node.close()
                node.destroy_node()

        yield ChannelPublisher(resection, channels.RESECTED), backend


def logged_until(folder):
    path = folder / FILE_NAME
    return FlightLog(path).last_ns() if path.exists() else None


def test_logging_continues_while_the_backend_is_busy(bench, short, tmp_path, monkeypatch):
    publisher, backend = bench
    first, *rest = short[1]
    add = Backend.add
    logged_meanwhile = []

    def slow(self, estimate, keyframe):
        if estimate.t_ns == first.estimate.t_ns:
            for resected in rest:
                publisher.send(resected, Label(run=1))
            deadline = time.monotonic() + 30
            while logged_until(tmp_path / "out") != rest[-1].estimate.t_ns:
                assert time.monotonic() < deadline
                time.sleep(0.02)
        logged_meanwhile.append(logged_until(tmp_path / "out"))
        return add(self, estimate, keyframe)

    with backend() as (_, listener):
        monkeypatch.setattr(Backend, "add", slow)
        publisher.send(first, Label(run=1))
        listener.until(lambda: len(logged_meanwhile) == 10)
    assert set(logged_meanwhile) == {rest[-1].estimate.t_ns}
    assert read_run(tmp_path / "out").summary.frame_sets == 10
    assert not (tmp_path / "out" / FILE_NAME).exists()


def test_a_new_backend_repeats_no_saved_run_and_leaves_a_killed_one_alone(bench, short, tmp_path):
    publisher, backend = bench
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / FILE_NAME).write_bytes(b"of yesterday")
    for number, folder in ((1, "out-2"), (2, "out-3")):
        for resected in short[1]:
            publisher.send(resected, Label(run=number))
        with backend() as (_, listener):
            listener.until(
                lambda f=folder: logged_until(tmp_path / f) == short[1][-1].estimate.t_ns
            )
        summary = read_run(tmp_path / folder).summary
        assert (summary.run_id, summary.frame_sets) == (number, 10)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "out-2", "out-3"]
    assert [path.read_bytes() for path in (tmp_path / "out").iterdir()] == [b"of yesterday"]


def test_the_nodes_fly_without_a_disk_and_the_command_fails(
    domain, flight, frames, recording, tmp_path, monkeypatch
):
    """Nothing can be made under a file, not even by root. ROS's own log goes there too."""
    (tmp_path / "disk").touch()
    log = tmp_path / "live.log"
    command = *MCVO, "live", "--rig", recording / "camchain.yaml", "--out", tmp_path / "disk/out"
    with (
        standalone_node("test") as node,
        standalone_node("drivers") as drivers,
        log.open("w") as file,
    ):
        monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "disk/log"))
        listener = Listener(node, odometry=Odometry)
        with running(*command, stderr=file) as process:
            graph = Live(process, log)
            graph.wait_until_ready(listener)
            listener.wait_for_status(
                "backend", "the flight log is not being written", "Not a directory"
            )
            graph.kill("backend", listener)
            player = Player(drivers, flight.rig, rate=0)
            part = [m for m in flight.replay(frames) if m.t_ns <= flight.truth.t_ns[4]]
            player.advertise(part)
            graph.wait_until_ready(listener)
            player.wait_for_nodes(insist=True)
            player.play(part)
            player.finish()
            listener.until(lambda: len(listener.messages["odometry"]) == 5)
    assert process.returncode == 1
    assert "mcvo backend: the results are not saved" in log.read_text()
    assert "Traceback" not in log.read_text()


def test_a_node_that_does_not_end_is_named_and_killed(capsys):
    program = "import signal, time; signal.signal(2, signal.{}); print(flush=True); time.sleep(99)"
    processes = {
        name: subprocess.Popen(
            [sys.executable, "-Sc", program.format(action)], stdout=subprocess.PIPE
        )
        for name, action in (("tracker", "SIG_IGN"), ("backend", "SIG_DFL"))
    }
    for process in processes.values():
        with process.stdout:
            process.stdout.readline()
    assert not stop(processes, {"tracker": 0.2, "backend": 60})
    assert [p.returncode for p in processes.values()] == [-signal.SIGKILL, -signal.SIGINT]
    assert "the tracker node has not ended 0.2 s after SIGINT" in capsys.readouterr().err
