"""The odometry's contract on both topics of the running graph."""

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from ros.bench import Listener, live

from mcvo.geometry.poses import angle, distance, inverse
from mcvo.measurements import Frame
from mcvo.ros.player import Player, standalone_node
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
    """A function that plays the flight with faults, and returns the listener at the end."""

    def play(faults, lag_s=0.0):
        faulty = Flight(flight.scenario.but(faults=faults, gnss=None))
        measurements = list(faulty.replay(frames))
        if lag_s:
            measurements.sort(
                key=lambda m: seconds(m.t_ns) + (lag_s if isinstance(m, Frame) else 0)
            )
        last_ns = [m.t_ns for m in measurements if isinstance(m, Frame)][-1]
        player.advertise(measurements)
        player.wait_for_nodes(insist=True)
        player.play(measurements)
        player.finish()
        listener.until(lambda: listener.last_stamp("odometry") == last_ns)
        listener.until(lambda: (listener.last_stamp("imu_odometry") or 0) >= last_ns)
        return listener

    with standalone_node("test") as node, standalone_node("drivers") as drivers:
        listener = Listener(node)
        subscriptions = [listener.listen(topic, Odometry, 5000) for topic in TOPICS]
        listener.until(lambda: all(one.get_publisher_count() for one in subscriptions))
        graph.wait_until_ready(listener)
        player = Player(drivers, flight.rig, rate=0)
        yield play


def assert_follows_the_flight(listener, flight, bound_m):
    """Assert rising stamps, and after levelling a bounded error and a tilt error below 1 degree."""
    for topic in TOPICS:
        published = listener.trajectory(topic)
        assert (np.diff(published.t_ns) > 0).all()
        t_ns = np.where(
            published.t_ns > flight.truth.t_ns[-1] + 10**9, published.t_ns - HOUR_NS, published.t_ns
        )
        late = t_ns >= flight.truth.t_ns[19]
        poses = published.poses[late]
        truth = flight.poses_at(t_ns[late])
        assert np.degrees(np.linalg.norm(poses[:, 2, :3] - truth[:, 2, :3], axis=1)).max() < 1
        errors = inverse(inverse(poses[0]) @ poses) @ inverse(truth[0]) @ truth
        assert max(map(distance, errors)) < bound_m
        assert np.degrees(max(map(angle, errors))) < 1.5


def test_the_pose_is_dead_reckoned_while_no_images_come(fly, flight):
    listener = fly(Faults(dead=(Outage(start=2.0, duration=2.5),)))
    assert_follows_the_flight(listener, flight, 0.5)
    imu_stamps = listener.trajectory("imu_odometry").t_ns
    variances = np.array(
        [message.twist.covariance[0] for message in listener.messages["imu_odometry"]]
    )
    # A backlog of samples gives one pose, so only the last before the images return is certain.
    assert (
        variances[imu_stamps > flight.truth.t_ns[20]].max()
        > 2 * variances[imu_stamps < flight.truth.t_ns[20]][-1]
    )


def test_a_frame_set_stamped_far_ahead_is_left_out(fly, flight):
    listener = fly(Faults(wild_stamps=(2.5,)))
    assert_follows_the_flight(listener, flight, 0.15)
    assert len(listener.messages["odometry"]) == flight.frame_count - 1


def test_a_clock_step_is_reported_and_does_not_move_the_pose(graph, fly, flight):
    listener = fly(Faults(clock_step=ClockStep(time=2.55)))
    assert_follows_the_flight(listener, flight, 0.15)
    speeds = [message.twist.twist.linear.x for message in listener.messages["odometry"][5:]]
    assert np.abs(np.diff(speeds)).max() < 0.1
    assert "the clock has stepped ahead by 3,600.0 s" in graph.log.read_text()


def test_stamps_rise_while_images_lag(fly, flight):
    assert_follows_the_flight(fly(Faults(), lag_s=0.6), flight, 0.25)
