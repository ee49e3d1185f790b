"""The odometry's contract on both topics of the running graph."""

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros.bench import Listener, live

from mcvo.geometry.poses import angle, distance, inverse
from mcvo.measurements import Frame
from mcvo.ros.player import Player, own_node
from mcvo.simulation import Flight
from mcvo.simulation.scenario import ClockStep, Faults, Outage
from mcvo.simulation.sensors import seconds

TOPICS = ("odometry", "imu_odometry")
HOUR_NS = 3600 * 10**9


@pytest.fixture(scope="module")
def graph(domain, recording, tmp_path_factory):
    """One graph for all tests. Each plays from the start, which begins a new run."""
    with live(tmp_path_factory.mktemp("live"), "--rig", recording / "camchain.yaml") as running:
        yield running


@pytest.fixture
def fly(graph, flight, frames):
    """Plays the flight with some faults, and returns the listener once it has heard the end."""

    def play(faults, lag_s=0.0):
        faulty = Flight(flight.scenario.but(faults=faults, gnss=None))
        measurements = list(faulty.replay(frames))
        if lag_s:
            measurements.sort(key=lambda m: seconds(m.t_ns) + lag_s * isinstance(m, Frame))
        last_ns = [m.t_ns for m in measurements if isinstance(m, Frame)][-1]
        player.advertise(measurements)
        player.wait_for_nodes(insist=True)
        player.play(measurements)
        player.finish()
        ear.until(lambda: ear.last_stamp("odometry") == last_ns)
        ear.until(lambda: (ear.last_stamp("imu_odometry") or 0) >= last_ns)
        return ear

    with own_node("test") as node, own_node("drivers") as drivers:
        ear = Listener(node)
        subscriptions = [ear.listen(topic, Odometry, 5000) for topic in TOPICS]
        ear.until(lambda: all(one.get_publisher_count() for one in subscriptions))
        graph.wait_until_ready(ear)
        player = Player(drivers, flight.rig, rate=0)
        yield play


def assert_follows_the_flight(ear, flight, bound_m):
    """From the moment it is level, with rising stamps and a vertical within a degree."""
    for topic in TOPICS:
        heard = ear.trajectory(topic)
        assert (np.diff(heard.t_ns) > 0).all()
        t_ns = np.where(
            heard.t_ns > flight.truth.t_ns[-1] + 10**9, heard.t_ns - HOUR_NS, heard.t_ns
        )
        late = t_ns >= flight.truth.t_ns[19]
        poses = heard.poses[late]
        truth = flight.poses_at(t_ns[late])
        assert np.degrees(np.linalg.norm(poses[:, 2, :3] - truth[:, 2, :3], axis=1)).max() < 1
        misses = inverse(inverse(poses[0]) @ poses) @ inverse(truth[0]) @ truth
        assert max(map(distance, misses)) < bound_m
        assert np.degrees(max(map(angle, misses))) < 1.5


def test_the_imu_carries_the_pose_while_no_images_come(fly, flight):
    ear = fly(Faults(dead=(Outage(start=2.0, duration=2.5),)))
    assert_follows_the_flight(ear, flight, 0.5)
    quick = ear.trajectory("imu_odometry").t_ns
    variances = np.array([message.twist.covariance[0] for message in ear.heard["imu_odometry"]])
    # A backlog of samples gives one pose, so only the last before the images return is certain.
    assert (
        variances[quick > flight.truth.t_ns[20]].max()
        > 2 * variances[quick < flight.truth.t_ns[20]][-1]
    )


def test_a_frame_set_stamped_far_ahead_is_left_out(fly, flight):
    ear = fly(Faults(wild_stamps=(2.5,)))
    assert_follows_the_flight(ear, flight, 0.15)
    assert len(ear.heard["odometry"]) == flight.frame_count - 1


def test_a_step_of_the_clock_is_named_and_moves_nothing(graph, fly, flight):
    ear = fly(Faults(clock_step=ClockStep(time=2.55)))
    assert_follows_the_flight(ear, flight, 0.15)
    speeds = [message.twist.twist.linear.x for message in ear.heard["odometry"][5:]]
    assert np.abs(np.diff(speeds)).max() < 0.1
    assert "the clock has stepped ahead by 3,600.0 s" in graph.log.read_text()


def test_stamps_rise_while_images_lag(fly, flight):
    assert_follows_the_flight(fly(Faults(), lag_s=0.6), flight, 0.25)
