import numpy as np
import pytest

from mcvo.errors import InputError
from mcvo.formats.atomic import write_atomically
from mcvo.formats.trajectories import read_trajectory, write_trajectory
from mcvo.geometry.poses import exp, pose
from mcvo.geometry.trajectory import Trajectory

ROTATED = pose([[0.28, -0.96, 0], [0.96, 0.28, 0], [0, 0, 1]], (1, 2, 0.003))


def test_stamps_survive_to_the_nanosecond(tmp_path):
    written = Trajectory.of([-5, 1_700_000_000_123_456_789], [exp(np.arange(6)), ROTATED])
    write_trajectory(tmp_path / "a.tum", written)
    read = read_trajectory(tmp_path / "a.tum")
    np.testing.assert_array_equal(read.t_ns, written.t_ns)
    np.testing.assert_allclose(read.poses, written.poses, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.tum", "# t x y z\n\n1700000000.5 1 2 3e-3 0 0 0.6 0.8"),
        ("a.txt", "Time\tX\r\n1700000000,5\t1\t2\t0,003\t0\t0\t0,6\t0,8\r\n"),
        ("data.csv", "#timestamp\n1700000000500000000,1,2,0.003,0.8,0,0,0.6" + ",0" * 9),
        ("05.txt", "0.28 -0.96 0 1 0.96 0.28 0 2 0 0 1 0.003"),
    ],
)
def test_tum_euroc_and_kitti_files_are_told_apart(name, text, tmp_path):
    (tmp_path / name).write_text(text, "utf-16")
    (tmp_path / "times.txt").write_text("1.7000000005e9")
    trajectory = read_trajectory(tmp_path / name)
    assert trajectory.t_ns.tolist() == [1_700_000_000_500_000_000]
    np.testing.assert_allclose(trajectory.poses[0], ROTATED, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no poses"),
        ("0 1 2 3", "line 1: 4 columns; expected 8"),
        ("0 0 0 0 0 0 0 1\n1 nan 0 0 0 0 0 1", "line 2: 'nan' is not a finite number"),
        ("0 0 0 0 0 0 0 0", "line 1: .* not a unit quaternion"),
        ("1 0 0 0 0 1 0 0 0 0 1 0", "put times.txt beside it"),
    ],
)
def test_a_bad_trajectory_is_reported_with_its_line(text, message, tmp_path):
    (tmp_path / "a.tum").write_text(text)
    with pytest.raises(InputError, match=message):
        read_trajectory(tmp_path / "a.tum")


def test_a_failed_write_leaves_the_old_file_and_no_temporary_one(tmp_path):
    write_atomically(tmp_path / "a", "old")
    with pytest.raises(UnicodeError):
        write_atomically(tmp_path / "a", "\ud800")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
