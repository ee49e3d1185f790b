"""Start RViz on the ground station: ros2 launch mcvo ground_station.launch.py"""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

VIEW = Path(__file__).parents[1] / "rviz/mcvo.rviz"
ARGUMENTS = (
    ("view", str(VIEW), "RViz's configuration."),
    ("use_sim_time", "false", "Take the time from /clock, to watch a replay."),
    ("namespace", "/mcvo", "The namespace of the vehicle's nodes."),
    ("frame", "map", "The fixed frame, such as uav1/map."),
)
TOPICS = ("path", "pose", "map", "loops", "overlay/compressed")


def generate_launch_description():
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, default, description in ARGUMENTS
    ]
    rviz = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", LaunchConfiguration("view"), "-f", LaunchConfiguration("frame")],
        remappings=[
            (f"/mcvo/{topic}", [LaunchConfiguration("namespace"), f"/{topic}"]) for topic in TOPICS
        ],
        parameters=[{"use_sim_time": LaunchConfiguration("use_sim_time")}],
    )
    return LaunchDescription([*arguments, rviz])
