"""Replay a recording: ros2 launch mcvo replay.launch.py bag:=my_bag out:=result"""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    RegisterEventHandler,
    Shutdown,
)
from launch.event_handlers import OnProcessExit
from launch.substitutions import LaunchConfiguration

ARGUMENTS = (
    ("bag", None, "A bag or a data set folder."),
    ("rig", LaunchConfiguration("bag"), "The calibration; by default that in or beside the bag."),
    ("out", "out/replay", "The folder for the results; numbered if it holds a run."),
    ("rate", "1.0", "A multiple of real time. At 0, no frame set is dropped on any machine."),
    ("namespace", "/mcvo", "The namespace of the nodes and the player."),
)


def shut_down(event, context):
    return None if context.is_shutdown else Shutdown(reason=f"{event.process_name} has ended")


def generate_launch_description():
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, default, description in ARGUMENTS
    ]
    nodes = IncludeLaunchDescription(
        str(Path(__file__).with_name("mav.launch.py")),
        launch_arguments={
            "rig": LaunchConfiguration("rig"),
            "namespace": LaunchConfiguration("namespace"),
            "respawn": "false",
            "use_sim_time": "true",
        }.items(),
    )
    bag, rig, rate, namespace = map(LaunchConfiguration, ("bag", "rig", "rate", "namespace"))
    player = ExecuteProcess(
        cmd=["mcvo", "play", bag, "--rig", rig, "--rate", rate, "--namespace", namespace, "--wait"],
        name="play",
        output="both",
    )
    on_exit_handler = RegisterEventHandler(OnProcessExit(on_exit=shut_down))
    return LaunchDescription([*arguments, on_exit_handler, nodes, player])
