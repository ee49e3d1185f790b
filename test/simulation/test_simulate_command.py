from collections import Counter

import numpy as np
import pytest
from typer.testing import CliRunner

from mcvo.cli.main import app
from mcvo.errors import InputError
from mcvo.formats.recordings import open_recording
from mcvo.formats.rigs import load_rig
from mcvo.formats.trajectories import read_trajectory
from mcvo.geometry.poses import angle, distance, increments, inverse
from mcvo.measurements import Frame, GnssFix, ImuSample
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.overrides import NAMED_FAULTS, scenario_from


def simulate(out, options=""):
    return CliRunner().invoke(app, ["simulate", str(out), "--duration", "0.2", *options.split()])


@pytest.mark.parametrize("form", ["bag", "euroc"])
def test_the_recording_reads_back_as_it_was_flown(tmp_path, form):
    out = tmp_path / "flight"
    assert simulate(out, f"--format {form} --gnss fix --set gnss.rate=20").exit_code == 0
    flight = Flight(Scenario(duration=0.2))
    recorded = list(open_recording(out))
    assert Counter(map(type, recorded)) == {Frame: 8, GnssFix: 4, ImuSample: 44}
    images = {(m.t_ns, m.camera): m.image for m in recorded if isinstance(m, Frame)}
    assert all(np.array_equal(images[f.t_ns, f.camera], f.image) for f in flight.frames())
    assert read_trajectory(out / "truth.tum").poses == pytest.approx(flight.truth.poses, abs=1e-5)
    assert list(tmp_path.iterdir()) == [out]


def test_the_help_names_every_fault():
    text = CliRunner().invoke(app, ["simulate", "--help"]).output
    assert not [name for name in NAMED_FAULTS if name not in text]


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


def test_a_stale_file_is_off_by_what_was_asked_and_the_true_rig_lies_beside_it(tmp_path):
    assert simulate(tmp_path / "flight", "--fault stale-file --fault late-stamps").exit_code == 0
    recording = open_recording(tmp_path / "flight")
    true = load_rig(tmp_path / "flight/true-rig.yaml")
    for stale, camera in zip(recording.rig.cameras, true.cameras, strict=True):
        T = inverse(camera.T_body_cam) @ stale.T_body_cam
        change = stale.lens.parameters - camera.lens.parameters
        assert (np.degrees(angle(T)), distance(T)) == pytest.approx((0.5, 0.0005))
        assert abs(change[0]) / camera.lens.fx == pytest.approx(0.003)
        assert np.hypot(*change[2:4]) == pytest.approx(1.0)
    first = next(m for m in recording if isinstance(m, Frame))
    assert first.t_ns - read_trajectory(tmp_path / "flight/truth.tum").t_ns[0] == 25_000_000


def test_booms_bend_and_vibrate_by_the_requested_amounts():
    flight = Flight(scenario_from({"duration": 0.1}, ["flexible-booms"]))
    mounts = np.array([flight.mounts.at(t) for t in np.arange(0, 100, 0.1)])
    boom = np.degrees(increments(mounts[:-1, 0], mounts[1:, 0])[:, :3])
    pair = inverse(mounts[:, 0]) @ mounts[:, 1]
    within = np.degrees(increments(pair[:-1], pair[1:])[:, :3])
    assert boom.std() / np.sqrt(2) == pytest.approx(np.hypot(0.15, 0.04), rel=0.25)
    assert within.std() / 2 == pytest.approx(0.04, rel=0.25)


def test_a_take_off_begins_at_rest_on_the_ground_with_a_shaking_imu():
    flight = Flight(scenario_from({"duration": 9}, ["take-off", "rotor-vibration"]))
    assert np.ptp(flight.truth.poses[:20], axis=0).max() < 1e-9
    assert flight.truth.positions[[0, -1], 2] == pytest.approx([0.2, 6.4], abs=0.1)
    on_ground = np.array([sample.accel for sample in flight.replay([])][:380])
    assert on_ground.mean(axis=0) == pytest.approx([0, 0, 9.81], abs=0.3)
    assert on_ground.std(axis=0) == pytest.approx(4 / np.sqrt(2), rel=0.05)


def test_motion_blur_softens_the_image_of_a_turning_camera():
    options = {"duration": 0.1, "yaw_rate_deg": 200, "image_noise": 0}
    images = [next(Flight(scenario_from(options, f)).frames()).image for f in ([], ["motion-blur"])]
    sharp, blurred = (np.diff(image.astype(float), axis=1).std() for image in images)
    assert blurred < 0.8 * sharp
    assert images[1].mean() == pytest.approx(images[0].mean(), abs=0.5)
