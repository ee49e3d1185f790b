"""map.npz, whole and damaged, and the options of mcvo run that concern it."""

import json
import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from mcvo.config import LoopsConfig
from mcvo.errors import InputError
from mcvo.formats.maps import configured_map, read_map, write_map
from mcvo.formats.trajectories import read_trajectory
from mcvo.result import SavedMap

RNG = np.random.default_rng(0)
SAVED = SavedMap(
    np.tile(np.eye(4), (2, 1, 1)),
    np.tile(np.eye(6), (2, 1, 1)),
    np.array([2, 3]),
    np.full((5, 4), 0.5, np.float32),
    RNG.random((5, 4, 3), np.float32),
    RNG.integers(0, 256, (5, 32), np.uint8),
    True,
    (50.7, 7.1, 110.0),
)


@pytest.fixture
def path(tmp_path):
    write_map(tmp_path / "map.npz", SAVED)
    return tmp_path / "map.npz"


def is_saved(found):
    return all(map(np.array_equal, vars(found).values(), vars(SAVED).values()))


def rewrite(path, **changes):
    with np.load(path) as arrays:
        content = {**arrays, **changes}
    np.savez(path, **{name: array for name, array in content.items() if array is not None})


def test_a_map_reads_back_from_its_file_or_its_folder(path):
    assert is_saved(read_map(path))
    assert is_saved(read_map(path.parent))
    write_map(path, replace(SAVED, georeferenced=False, origin=None))
    assert (read_map(path).georeferenced, read_map(path).origin) == (False, None)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mcvo_map_version": 2, "poses": None}, "has map format 2, but this mcvo reads 1"),
        ({"mcvo_map_version": None}, "is no map of mcvo"),
        ({"descriptors": None}, "it has no descriptors"),
        ({"descriptors": np.zeros((5, 16), np.uint8)}, "descriptors has the wrong type or shape"),
        ({"counts": np.array([2, 2])}, "do not add up"),
        ({"counts": np.array([-1, 6])}, "1 to 400 points"),
        ({"poses": 2 * SAVED.poses}, "no rigid motion"),
        ({"points": 0 * SAVED.points}, "no unit vector"),
        ({"spreads": np.nan * SAVED.spreads}, "spreads has values that are not finite"),
        ({"covariances": -SAVED.covariances}, "a covariance is negative"),
        ({"origin": np.array([91.0, 0, 0])}, "not on Earth"),
        ({"origin": np.zeros((10**9, 0))}, "origin has the wrong type or shape"),
        ({"georeferenced": np.array([1, 2])}, "neither true nor false"),
        ({"poses": np.array([{}], object)}, "Object arrays cannot be loaded"),
    ],
)
def test_invalid_content_is_refused_with_its_cause(path, changes, cause):
    rewrite(path, **changes)
    with pytest.raises(InputError, match=cause):
        read_map(path)


def test_a_map_may_be_compressed_but_not_past_the_limit(path):
    with np.load(path) as arrays:
        content = dict(arrays)
    np.savez_compressed(path, **content)
    assert is_saved(read_map(path))
    np.savez_compressed(path, **content | {"descriptors": np.zeros((10**5, 32), np.uint8)})
    with pytest.raises(InputError, match="over the limit of 20 times its size"):
        read_map(path)


def test_a_cut_or_a_flipped_byte_is_refused_or_harmless(path):
    whole = path.read_bytes()
    for offset in range(0, len(whole), 5):
        truncated = whole[:offset]
        flipped = whole[:offset] + bytes([whole[offset] ^ 0x55]) + whole[offset + 1 :]
        for content in (truncated, flipped):
            path.write_bytes(content)
            try:
                assert is_saved(read_map(path))
            except InputError as error:
                assert str(path) in str(error)
                assert "\n" not in str(error)


def test_disabled_loops_and_foreign_or_missing_files_each_get_their_own_error(path):
    with pytest.raises(InputError, match="loops are switched off"):
        configured_map(LoopsConfig(enabled=False, map=str(path)))
    path.write_bytes(pickle.dumps(SAVED))
    with pytest.raises(InputError, match="is no map of mcvo"):
        read_map(path)
    with pytest.raises(InputError, match="No such file"):
        read_map(path.with_name("other.npz"))


def test_mcvo_run_saves_a_map_that_a_refined_run_localizes_in(shared, tmp_path):
    command = [sys.executable, "-m", "mcvo", "run", shared / "data/euroc-mh01", "--out"]
    subprocess.run([*command, tmp_path / "first"], check=True)
    options = ["--map", tmp_path / "first/map.npz", "--refine", "--no-imu"]
    subprocess.run([*command, tmp_path / "second", *options], check=True)
    first, second = (read_trajectory(tmp_path / n / "trajectory.tum") for n in ("first", "second"))
    summary = json.loads((tmp_path / "second/summary.json").read_text())
    assert summary["localized_ns"] == second.t_ns[0]
    assert np.abs(first.positions - second.positions).max() < 0.01
    assert "refine: true" in (tmp_path / "second/config.yaml").read_text()
