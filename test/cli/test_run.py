"""`mcvo run` and `mcvo demo`, through the command line."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rosbags import rosbag2

from mcvo.formats.config_file import load_config
from mcvo.formats.recordings.writers import write_bag, write_euroc
from mcvo.formats.run_folder import FILES, read_run
from mcvo.measurements import Frame


def poses(folder):
    return [Path(folder, name).read_text() for name in ("online.tum", "trajectory.tum")]


def test_the_demo_prints_its_error_and_writes_a_report(mcvo):
    done = mcvo("demo", "--duration", 1)
    summary = read_run(Path("out/demo")).summary
    assert (done.status, summary.frame_sets, summary.tracked) == (0, 10, 10)
    assert summary.rmse_m["online"] < 0.03
    assert "Position RMSE" in done.out
    report = Path("out/demo/report.html").read_text()
    assert all(part in report for part in ("Trajectory and map", "Errors", "Camera 3", "Timing"))


def test_a_second_run_gives_the_same_poses_whether_or_not_it_has_the_truth(
    mcvo, recording, reference
):
    done = mcvo("run", recording, "--truth", recording / "truth.tum")
    summary = read_run(Path("out/flight")).summary
    assert (done.status, summary.complete, summary.tracked) == (0, True, 12)
    written = {path.name for path in Path("out/flight").iterdir()}
    assert written == {*FILES, "map.npz", "refined-rig.yaml"}
    assert summary.rmse_m["online"] < 0.05
    assert summary.cpu_ms_per_frame_set > 0
    assert poses("out/flight") == poses(reference)


def as_sqlite3(bag):
    storage = {"version": 8, "storage_plugin": rosbag2.StoragePlugin.SQLITE3}
    with rosbag2.Reader(bag) as reader, rosbag2.Writer(bag.with_name("db"), **storage) as writer:
        copies = {
            c.id: writer.add_connection(c.topic, c.msgtype, msgdef=c.msgdef.data, rihs01=c.digest)
            for c in reader.connections
        }
        for connection, t_ns, data in reader.messages():
            writer.write(copies[connection.id], t_ns, data)
    return bag.with_name("db")


def test_mcap_and_sqlite3_give_the_same_poses(mcvo, flight, flown, tmp_path):
    write_bag(tmp_path, flight.rig, flown)
    for bag in (tmp_path / "bag", as_sqlite3(tmp_path / "bag")):
        assert mcvo("run", bag).status == 0
    assert read_run(Path("out/db")).summary.tracked == 12
    assert poses("out/bag") == poses("out/db")


def test_compressed_images_are_tracked(mcvo, flight, flown, recording, tmp_path):
    write_bag(tmp_path, flight.rig, flown, compressed=True)
    assert mcvo("run", "bag", "--truth", recording / "truth.tum").status == 0
    assert read_run(Path("out/bag")).summary.rmse_m["online"] < 0.05


def test_a_real_kitti_folder_is_tracked_with_its_own_calibration(mcvo, shared, tmp_path):
    sequence = shared / "data/kitti-05"
    for camera in ("image_0", "image_1"):
        (tmp_path / "05" / camera).mkdir(parents=True)
        for image in sorted((sequence / camera).iterdir())[:8]:
            (tmp_path / "05" / camera / image.name).symlink_to(image)
    shutil.copy(sequence / "calib.txt", "05")
    Path("05/times.txt").write_text("\n".join((sequence / "times.txt").read_text().split()[:8]))
    assert mcvo("run", "05", "--truth", sequence / "truth.tum").status == 0
    summary = read_run(Path("out/05")).summary
    assert summary.tracked == 8
    assert summary.rmse_m["online"] < 0.05


def test_an_earlier_run_is_replaced_only_by_force(mcvo, recording, reference):
    shutil.copytree(reference, "old")
    Path("few.yaml").write_text("tracking:\n  points_per_camera: 80\n")
    command = ("run", recording, "--out", "old", "--config", "few.yaml", "--no-imu", "--no-loops")
    refused = mcvo(*command)
    assert refused.status == 1
    assert "--force" in refused.err
    assert poses("old") == poses(reference)
    assert mcvo(*command, "--force").status == 0
    assert poses("old") != poses(reference)
    used = load_config(Path("old/config.yaml"))
    assert (used.tracking.points_per_camera, used.imu.enabled) == (80, False)
    assert (used.loops.enabled, used.gnss.enabled) == (False, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere", "nowhere does not exist"),
        (".", "is not a recording"),
        ("{} --rig none.yaml", "none.yaml: No such file"),
        ("{} --rig {}/truth.tum", "expected a calibration"),
        ("{} --truth {}/camchain.yaml", "camchain.yaml"),
        ("{} --set tracking.thread=1", "did you mean tracking.threads?"),
        ("{} --set tracking.threads", "write KEY=VALUE"),
        ("{} --out {}/truth.tum/run", "cannot write to"),
        ("{} --gnss-topic /fix", "has no gnss_fix0/data.csv"),
        ("{} --gnss-topic /fix --no-gnss", "GNSS is switched off"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(mcvo, recording, arguments, message):
    done = mcvo("run", *(word.format(recording) for word in arguments.split()))
    assert (done.status, done.out, done.err.count("\n")) == (1, "", 1)
    assert message in done.err
    assert not list(Path().iterdir())


def test_warnings_of_the_calibration_and_the_recording_are_printed_once_and_kept(mcvo, recording):
    shutil.copytree(recording, "torn")
    sorted(Path("torn/mav0/cam1/data").iterdir())[8].write_bytes(b"")
    rig = Path("torn/camchain.yaml")
    rig.write_text(rig.read_text().replace("cam0:\n", "cam0:\n  mask: gone.png\n"))
    done = mcvo("run", "torn")
    kept = read_run(Path("out/torn")).summary.warnings
    assert done.status == 0
    for text in ("using no mask", "skipping such images"):
        assert done.err.count(text) == sum(text in warning for warning in kept) == 1
        assert text in Path("out/torn/report.html").read_text()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(np.zeros_like, "no pose could be estimated"), (lambda image: image[::2], "752 x 240")],
)
def test_unusable_images_make_the_run_fail(mcvo, flight, flown, tmp_path, spoil, message):
    frames = [replace(m, image=spoil(m.image)) for m in flown if isinstance(m, Frame)]
    write_euroc(tmp_path / "bad", flight.rig, frames)
    done = mcvo("run", "bad")
    assert done.status == 1
    assert message in done.err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_still_writes_what_was_estimated(recording, reference, tmp_path, number):
    """The run stalls on an image that is a pipe, so the signal comes at a known image."""
    shutil.copytree(recording, tmp_path / "flight")
    image = sorted((tmp_path / "flight/mav0/cam0/data").iterdir())[9]
    content = image.read_bytes()
    image.unlink()
    os.mkfifo(image)
    command = [sys.executable, "-m", "mcvo", "run", tmp_path / "flight", "--out", tmp_path / "run"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        with opened_by(process, image) as pipe:
            process.send_signal(number)
            pipe.write(content)
        errors = process.communicate(timeout=120)[1]
    summary = read_run(tmp_path / "run").summary
    assert (process.returncode, summary.complete) == (128 + number, False)
    assert 3 <= summary.tracked < 12
    assert "stopped by a signal" in errors
    assert "Traceback" not in errors
    assert poses(tmp_path / "run")[0].splitlines()[:3] == poses(reference)[0].splitlines()[:3]


def opened_by(process, pipe):
    """Open the writing end of a named pipe, once a process has opened the reading end."""
    while process.poll() is None:
        with suppress(OSError):
            descriptor = os.open(pipe, os.O_WRONLY | os.O_NONBLOCK)
            os.set_blocking(descriptor, True)
            return os.fdopen(descriptor, "wb")
        time.sleep(0.02)
    pytest.fail(process.stderr.read())
