from nav_msgs.msg import Odometry
from ros.bench import MCVO, Listener, live

from mcvo.evaluation import evaluate
from mcvo.formats.trajectories import read_trajectory
from mcvo.ros.player import standalone_node


def test_a_real_drive_is_as_good_as_with_mcvo_run_and_saved_on_sigint(domain, shared, tmp_path):
    drive = shared / "data/kitti-0039"
    with (
        standalone_node("test") as node,
        live(tmp_path, "--rig", drive / "camchain.yaml", "--no-gnss"),
    ):
        listener = Listener(node, odometry=Odometry)
        assert listener.run(*MCVO, "play", drive, "--rate", 0) == 0
        assert listener.run(*MCVO, "run", drive, "--no-gnss", "--out", tmp_path / "offline") == 0

    truth = read_trajectory(drive / "truth.tum")
    odometry = listener.trajectory("odometry")
    offline = read_trajectory(tmp_path / "offline/online.tum")
    assert len(odometry) == len(offline) == len(read_trajectory(tmp_path / "out/online.tum"))
    assert evaluate(truth, odometry).rmse < 2 * evaluate(truth, offline).rmse
    # The body is cam0's optical frame, yet the car drives along base_link's x, on level ground.
    assert odometry.positions[20, 0] > 20 * abs(odometry.positions[20, 2])
    assert listener.messages["odometry"][20].twist.twist.linear.x > 2
