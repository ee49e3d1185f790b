"""`mcvo recover`, and `mcvo run` when it is killed or the disk fills."""

import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from mcvo.formats.flight_log import FILE_NAME, FlightLog, LogWriter
from mcvo.formats.run_folder import FILES, read_run


@pytest.fixture(scope="module")
def killed(recording, reference, tmp_path_factory):
    """The folder of a run that got SIGKILL while it waited for an image. Its map is gone."""
    folder = tmp_path_factory.mktemp("killed")
    shutil.copytree(recording, folder / "flight")
    saved_map = Path(shutil.copy(reference / "map.npz", folder))
    image = sorted((folder / "flight/mav0/cam0/data").iterdir())[-1]
    image.unlink()
    os.mkfifo(image)
    options = ["--out", folder / "out", "--map", saved_map]
    process = subprocess.Popen([sys.executable, "-m", "mcvo", "run", folder / "flight", *options])
    log = FlightLog(folder / "out" / FILE_NAME)
    deadline = time.monotonic() + 120
    try:
        while not log.path.exists() or len(list(log)) < 2 + 6:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    saved_map.unlink()
    return folder / "out"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_killed_run_is_recovered_once_and_keeps_its_log(mcvo, killed, reference):
    shutil.copytree(killed, "out")
    done = mcvo("recover", "out")
    run = read_run(Path("out"))
    assert (done.status, run.summary.complete) == (0, False)
    assert run.summary.frame_sets >= 6 and run.summary.localized_ns
    assert {*FILES, "map.npz", "refined-rig.yaml", FILE_NAME} == {p.name for p in contents("out")}
    expected = read_run(reference).frames.smoothed.positions[: run.summary.frame_sets]
    np.testing.assert_allclose(run.frames.smoothed.positions, expected, atol=0.05)

    before = contents("out")
    again = mcvo("recover", "out")
    assert again.status == 0 and "already has all" in again.out
    assert contents("out") == before


def test_numbered_folders_are_recovered_past_a_bad_log_and_beside_other_results(
    mcvo, killed, reference
):
    shutil.copytree(reference, "live")
    Path("live-2").mkdir()
    Path("live-2", FILE_NAME).write_bytes(bytes(4096))
    shutil.copytree(reference, "live-10")
    shutil.copy(killed / FILE_NAME, "live-10")
    before = contents(".")
    done = mcvo("recover", "live")
    assert done.status == 1 and "live-2/flight.mcvolog holds no whole frame set" in done.err
    assert not read_run(Path("live-10/recovered")).summary.complete
    assert before.items() <= contents(".").items()


def test_a_killed_run_is_not_overwritten_by_the_next(mcvo, killed, recording):
    shutil.copytree(killed, "out")
    Path("out/config.yaml").unlink()
    done = mcvo("run", recording, "--out", "out")
    assert done.status == 1 and "`mcvo recover out`" in done.err
    assert list(contents("out")) == [Path("out", FILE_NAME)]


def test_a_folder_that_cannot_be_recovered_gives_one_error_line(mcvo, killed, reference):
    shutil.copytree(killed, "going")
    writer = LogWriter(lambda: Path("going", FILE_NAME))
    writer.add(FlightLog(killed / FILE_NAME).header())
    writer.flush()
    causes = {"going": "still going", "nowhere": "is no folder", reference: "nothing to recover"}
    for folder, cause in causes.items():
        done = mcvo("recover", folder)
        assert done.status == 1 and cause in done.err and done.err.count("\n") == 1
    writer.close()


def test_a_run_goes_on_when_the_disk_fills_and_fails_with_its_poses_kept(
    mcvo, recording, reference
):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limits[1]))
    try:
        done = mcvo("run", recording, "--out", "out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert done.status == 1
    assert "the flight log is not being written: File too large" in done.err
    assert "the results are not saved" in done.err.splitlines()[-1]
    assert Path("out/online.tum").read_text() == (reference / "online.tum").read_text()
    assert Path("out", FILE_NAME).stat().st_size == 8000
