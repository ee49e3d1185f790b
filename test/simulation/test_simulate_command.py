from collections import Counter

import numpy as np
import pytest
from typer.testing import CliRunner

from mcvo.cli.main import app
from mcvo.errors import InputError
from mcvo.formats.recordings import open_recording
from mcvo.formats.trajectories import read_trajectory
from mcvo.measurements import Frame, GnssFix, ImuSample
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.overrides import NAMED_FAULTS, scenario_from


def simulate(out, options=""):
    return CliRunner().invoke(app, ["simulate", str(out), "--duration", "0.2", *options.split()])


@pytest.mark.parametrize("form", ["bag", "euroc"])
def test_the_recording_reads_back_as_it_was_flown(tmp_path, form):
    out = tmp_path / "flight"
    assert simulate(out, f"--format {form} --gnss fix --set gnss.rate=20").exit_code == 0
    flight, recorded = Flight(Scenario(duration=0.2)), list(open_recording(out))
    assert Counter(map(type, recorded)) == {Frame: 8, GnssFix: 4, ImuSample: 44}
    images = {(m.t_ns, m.camera): m.image for m in recorded if isinstance(m, Frame)}
    assert all(np.array_equal(images[f.t_ns, f.camera], f.image) for f in flight.frames())
    assert read_trajectory(out / "truth.tum").poses == pytest.approx(flight.truth.poses, abs=1e-5)
    assert list(tmp_path.iterdir()) == [out]


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "already exists" in str(simulate(tmp_path).exception)
    assert [entry.name for entry in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--path loop", "path = 'loop': Input should be 'lap'"),
        ("--speed nan", "speed = nan"),
        ("--cameras 3", "2, 4, 6 or 8"),
        ("--fault blind", "use one of blind-pair"),
        ("--fault one-camera --cameras 2", "names camera 2"),
        ("--set gnss.latancy=1", "did you mean 'gnss.latency'"),
        ("--set faults.dropped=10", "faults.dropped = 10"),
        ("--set height", "KEY=VALUE"),
        ("--set offset=[1,2", "KEY=VALUE"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(tmp_path, options, message):
    error = simulate(tmp_path / "flight", options).exception
    assert isinstance(error, InputError)
    assert message in str(error)
    assert not list(tmp_path.iterdir())


def test_named_faults_add_up():
    scenario = scenario_from({}, NAMED_FAULTS, ["gnss.kind=fix", "imu.time_shift=1e-3"])
    assert [span.duration for span in scenario.faults.blind] == [10, 1]
    assert (scenario.gnss.kind, scenario.gnss.jumps, scenario.imu.time_shift) == ("fix", 0.05, 1e-3)
