"""Start the four nodes on the vehicle: ros2 launch mcvo mav.launch.py rig:=camchain.yaml"""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument
from launch.substitutions import EnvironmentVariable, LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

CONFIG = Path(__file__).parents[1] / "config"
PROFILE = "FASTRTPS_DEFAULT_PROFILES_FILE"
TOPICS = ("odometry", "imu_odometry", "autopilot_odometry")
ARGUMENTS = (
    ("rig", None, "The calibration."),
    ("config", str(CONFIG / "mav.yaml"), "The settings."),
    ("map", "", "The map.npz of an earlier run, to localize in."),
    ("out", "~/.ros/mcvo/flight", "The folder for the results; numbered if it holds a run."),
    ("namespace", "/mcvo", "The nodes' namespace. In /uav1/mcvo, they read inputs under /uav1."),
    ("frame_prefix", "", "A prefix for every frame name, such as uav1/."),
    ("mavlink", "", "Send odometry to an autopilot at this URL, such as /dev/ttyACM0,921600."),
    ("odometry", "odometry", "The topic for odometry."),
    ("imu_odometry", "imu_odometry", "The topic for odometry at the IMU's rate."),
    (
        "autopilot_odometry",
        "autopilot_odometry",
        "The topic for an autopilot, such as /mavros/odometry/out.",
    ),
    ("respawn", "true", "Start a node again if it dies."),
    ("use_sim_time", "false", "Take the time from /clock."),
)


def node(name):
    types = dict.fromkeys(("rig", "config", "map", "out", "mavlink", "frame_prefix"), str)
    types["use_sim_time"] = bool
    return Node(
        package="mcvo",
        executable=name,
        namespace=LaunchConfiguration("namespace"),
        parameters=[
            {key: ParameterValue(LaunchConfiguration(key), value_type=types[key]) for key in types}
        ],
        remappings=[(topic, LaunchConfiguration(topic)) for topic in TOPICS],
        additional_env={
            PROFILE: EnvironmentVariable(PROFILE, default_value=str(CONFIG / "fastdds.xml"))
        },
        respawn=LaunchConfiguration("respawn"),
        respawn_delay=1.0,
        sigterm_timeout="300",  # The backend smooths and writes the whole flight before it ends.
        output="both",
    )


def generate_launch_description():
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, default, description in ARGUMENTS
    ]
    nodes = [node(name) for name in ("capture", "tracker", "resection", "backend")]
    return LaunchDescription(arguments + nodes)
