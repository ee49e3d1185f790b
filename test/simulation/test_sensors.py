import gtsam
import numpy as np
import pymap3d
import pytest

from mcvo.geometry.poses import angle, distance, inverse, log
from mcvo.simulation import Flight, Gnss, Imu, Outage, Scenario

PERFECT = Imu(noise=0, gyro_bias=0, accel_bias=0)


def readings(imu, duration=10):
    samples = list(Flight(Scenario(imu=imu, duration=duration)).replay([]))
    return np.array([s.t_ns for s in samples]), np.array([[*s.gyro, *s.accel] for s in samples])


def fixes(duration=30, **options):
    """Return the times of bare fixes in seconds, and their errors in ENU."""
    flight = Flight(Scenario(imu=None, duration=duration, gnss=Gnss(kind="fix", **options)))
    stream = list(flight.replay([]))
    measured = pymap3d.geodetic2enu(
        *np.transpose([(f.latitude, f.longitude, f.height) for f in stream]), *flight.origin
    )
    true = [flight.pose_at(f.t_ns)[:3] @ [*flight.rig.antenna, 1] for f in stream]
    t = np.array([f.t_ns - flight.truth.t_ns[0] for f in stream]) / 1e9
    return t, np.transpose(measured) - true


def test_a_perfect_imu_integrates_to_the_true_motion():
    flight = Flight()
    t_ns, values = readings(PERFECT, duration=5)
    integral = gtsam.PreintegratedImuMeasurements(gtsam.PreintegrationParams.MakeSharedU(9.81))
    for middle in (values[1:] + values[:-1]) / 2:
        integral.integrateMeasurement(middle[3:], middle[:3], 0.005)
    before, start, after = (flight.pose_at(t_ns[0] + step) for step in (-(10**6), 0, 10**6))
    state = gtsam.NavState(gtsam.Pose3(start), (after - before)[:3, 3] / 0.002)
    end = integral.predict(state, gtsam.imuBias.ConstantBias()).pose().matrix()
    error = inverse(flight.pose_at(t_ns[-1])) @ end
    assert distance(error) < 0.02  # Over 20 m; gtsam integrates to first order.
    assert angle(error) < 1e-4


def test_imu_noise_and_bias_walk_match_the_rigs_densities():
    model = Flight().rig.imu
    errors = readings(Imu(), 200)[1] - readings(PERFECT, 200)[1]
    white = np.repeat([model.gyro_noise, model.accel_noise], 3)
    assert np.diff(errors, axis=0).std(axis=0) / np.sqrt(2 * 200) == pytest.approx(white, rel=0.03)
    means = errors[:40_000, 3:].reshape(10, -1, 3).mean(axis=1)
    allan_at_20_s = np.sqrt(np.mean(np.diff(means, axis=0) ** 2) / 2)
    expected = np.sqrt(model.accel_noise**2 / 20 + model.accel_walk**2 * 20 / 3)
    assert allan_at_20_s == pytest.approx(expected, rel=0.35)


def test_a_time_shift_moves_only_the_stamps_and_a_seed_only_the_values():
    (t, values), shifted, other = (
        readings(imu, 1) for imu in (Imu(), Imu(time_shift=0.012), Imu(seed=1))
    )
    assert shifted[0] - t == pytest.approx(12e6, abs=1)
    assert np.array_equal(shifted[1], values)
    assert np.array_equal(other[0], t)
    assert not np.allclose(other[1], values)


@pytest.mark.parametrize("bias", [0, 0.05])
def test_pose_errors_match_their_stated_covariance(bias):
    gnss = Gnss(noise=(0.01, 0.02, 0.05), bias=bias, bias_time=0.3)
    flight = Flight(Scenario(imu=None, duration=60, gnss=gnss))
    whitened = []
    for measured in flight.replay([]):
        assert measured.t_ns not in flight.truth.t_ns
        error = log(
            inverse(flight.pose_at(measured.t_ns) @ flight.rig.T_body_ins) @ measured.T_map_ins
        )
        whitened.append(np.linalg.solve(np.linalg.cholesky(measured.covariance), error))
    assert np.mean(np.square(whitened), axis=0) == pytest.approx(np.ones(6), abs=0.25)


def test_fixes_are_of_the_antenna():
    assert np.abs(fixes(5, noise=(0, 0, 0))[1]).max() < 1e-5


def test_the_receiver_starts_late_and_has_outages():
    t, _ = fixes(start=3, outages=[Outage(start=6, duration=20)])
    assert 3 < t[0] < 3.1
    assert np.diff(t).max() == pytest.approx(20.1)


def test_jumps_and_false_fixes_leave_the_other_fixes_as_they_were():
    t, clean = fixes()
    jumps = np.linalg.norm(fixes(jumps=0.05)[1] - clean, axis=1)
    assert np.sum(jumps > 1.5) == np.count_nonzero(jumps) == 15
    offsets = np.linalg.norm(fixes(false_fixes=[Outage(start=10, duration=4)])[1] - clean, axis=1)
    assert offsets == pytest.approx(0.5 * ((t > 10) & (t < 14)), abs=1e-5)
