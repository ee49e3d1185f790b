import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from mcvo.config import Config
from mcvo.errors import InputError
from mcvo.formats.run_folder import FILES, RunFolder, read_run, summarize
from mcvo.formats.trajectories import read_trajectory
from mcvo.geometry.poses import exp
from mcvo.geometry.trajectory import Trajectory
from mcvo.result import Result, State


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    t_ns = 1_700_000_000_123_456_789 + 10**8 * np.arange(4)
    online = Trajectory.of(t_ns, [*map(exp, rng.normal(size=(4, 6)))])
    smoothed = Trajectory.of(t_ns, [*map(exp, rng.normal(size=(4, 6)))])
    roots = rng.normal(size=(4, 6, 6))
    covariances = 1e-4 * roots @ roots.swapaxes(1, 2)
    points = np.array([[0.5, 0.5, -0.5, 0.5], [1, 0, 0, 0], [0, 1, 0, 1e-6]])
    result = Result(
        online=online,
        online_covariances=2 * covariances,
        smoothed=smoothed,
        smoothed_covariances=covariances,
        states=tuple(State),
        keyframes=smoothed,
        points=points,
    )
    cpu_ms = {"tracking": np.array([1.0, 2, 3, 6]), "backend": np.array([0.0, 8, 0, 0])}
    return replace(result, cpu_ms=cpu_ms, origin=(50.7, 7.1, 110.0), warnings=("late",))


@pytest.fixture(scope="module")
def written(result, tmp_path_factory):
    with RunFolder(tmp_path_factory.mktemp("run"), Config()) as folder:
        folder.write(result, truth=result.smoothed)
    return folder.path


def test_a_run_reads_back(result, written):
    assert {path.name for path in written.iterdir()} == {*FILES, "trajectory.geojson"}
    saved = read_run(written)
    assert (saved.frames.states, saved.summary.origin) == (result.states, result.origin)
    for name, file in (("online", "online.tum"), ("smoothed", "trajectory.tum")):
        expected = getattr(result, name)
        for found in (getattr(saved.frames, name), read_trajectory(written / file)):
            assert np.array_equal(found.t_ns, expected.t_ns)
            assert found.poses == pytest.approx(expected.poses, abs=1e-8)
        key = f"{name}_covariances"
        assert getattr(saved.frames, key) == pytest.approx(getattr(result, key), abs=1e-10)


def test_the_files_have_their_documented_keys_and_columns(result, written):
    summary = json.loads((written / "summary.json").read_text())
    expected = {"format_version": 1, "frame_sets": 4, "tracked": 2, "cpu_ms_per_frame_set": 5}
    assert {key: summary[key] for key in expected} == expected
    assert summary["rmse_m"]["smoothed"] < 1e-9 < summary["rmse_m"]["online"]
    header, points = (written / "map.ply").read_text().split("end_header\n")
    assert "element vertex 1\n" in header
    assert points == "1.0000 1.0000 -1.0000\n"
    row = next(csv.DictReader((written / "frames.csv").read_text().splitlines()))
    R = result.smoothed.poses[0, :3, :3]
    in_map = R @ result.smoothed_covariances[0, 3:, 3:] @ R.T
    assert float(row["cov_x_z"]) == pytest.approx(in_map[0, 2])


def test_a_truth_without_common_times_gives_a_warning(result):
    summary = summarize(result, Trajectory(np.arange(4), result.online.poses))
    assert summary.rmse_m is None
    assert "no time in common" in summary.warnings[-1]


def test_a_run_without_poses_is_written_too(result, tmp_path):
    no_poses = Trajectory.of([], [])
    no_covariances = np.zeros((0, 6, 6))
    empty = Result(
        online=no_poses,
        online_covariances=no_covariances,
        smoothed=no_poses,
        smoothed_covariances=no_covariances,
        states=(),
        keyframes=no_poses,
        points=np.zeros((0, 4)),
    )
    RunFolder(tmp_path, Config()).write(replace(empty, cpu_ms={"a": np.zeros(0)}), result.online)
    assert read_run(tmp_path).summary.frame_sets == 0


def test_two_runs_never_share_a_folder(tmp_path):
    with RunFolder(tmp_path / "a/run", Config()):
        with pytest.raises(InputError, match=r"earlier run \(config.yaml\)"):
            RunFolder(tmp_path / "a/run", Config())
        with RunFolder(tmp_path / "a/run", Config(), "number") as second:
            assert second.path == tmp_path / "a/run-2"
    assert not list(tmp_path.iterdir())


def test_a_replacement_that_writes_nothing_keeps_the_old_run(written):
    before = {path: path.read_bytes() for path in written.iterdir()}
    RunFolder(written, Config(), "replace").close()
    assert {path: path.read_bytes() for path in written.iterdir()} == before


@pytest.mark.parametrize("name", ["file", "file/run"])
def test_a_folder_that_cannot_be_written_is_refused_at_once(tmp_path, name):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="cannot write to"):
        RunFolder(tmp_path / name, Config())
    assert (tmp_path / "file").read_text() == "mine"


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("summary.json", '"format_version": 1', '"format_version": 2', "this mcvo reads 1"),
        ("summary.json", '"frame_sets": 4', '"frame_sets": 5', "has 4 rows"),
        ("summary.json", '"tracked"', '"other"', "tracked: Field required"),
        ("summary.json", "{", "", "not valid JSON"),
        ("frames.csv", ",x,y,", ",y,x,", "keep the columns in their order"),
        ("frames.csv", "lost", "gone", "line 5: the state 'gone'"),
    ],
)
def test_a_corrupted_run_is_rejected(written, tmp_path, file, old, new, message):
    for name in ("summary.json", "frames.csv"):
        text = (written / name).read_text()
        (tmp_path / name).write_text(text.replace(old, new) if name == file else text)
    with pytest.raises(InputError, match=message):
        read_run(tmp_path)
