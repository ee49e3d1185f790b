"""`mcvo live`: the four ROS 2 nodes, without `ros2 launch`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

_OUT = "The folder for the results, which is numbered if it holds a run."
_SET = "A setting of docs/settings.md, such as ros.sync=exact. May be repeated."
_MAP = "Localize in the map.npz of an earlier run."
_DEVICE = "In place of topics: a V4L2 device, GStreamer pipeline or video, once for each camera."
_MAVLINK = "Send odometry to an autopilot, as in udpout:127.0.0.1:14550 or /dev/ttyACM0,921600."
_NAMESPACE = "The nodes' namespace. In /uav1/mcvo, they read their inputs under /uav1."
_FRAME_PREFIX = "Goes before the name of every frame. By default uav1/ in /uav1/mcvo."


def live(
    rig: Annotated[list[Path], Option(metavar="FILE", help="The calibration. May be repeated.")],
    out: Annotated[Path, Option(metavar="DIR", help=_OUT)] = Path("out/live"),
    config_file: Annotated[
        Path | None, Option("--config", metavar="FILE", help="Settings as YAML.")
    ] = None,
    assignments: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help=_SET)
    ] = None,
    device: Annotated[list[str] | None, Option(metavar="SOURCE", help=_DEVICE)] = None,
    no_imu: Annotated[bool, Option("--no-imu", help="Leave out the IMU.")] = False,
    no_gnss: Annotated[bool, Option("--no-gnss", help="Leave out GNSS poses and fixes.")] = False,
    no_loops: Annotated[bool, Option("--no-loops", help="Close no loops.")] = False,
    saved_map: Annotated[Path | None, Option("--map", metavar="FILE", help=_MAP)] = None,
    pose_topic: Annotated[str | None, Option(help="The georeferenced poses to use.")] = None,
    gnss_topic: Annotated[str | None, Option(help="The NavSatFix topic to use.")] = None,
    sim_time: Annotated[bool, Option("--sim-time", help="Take the time from /clock.")] = False,
    mavlink: Annotated[str | None, Option(metavar="URL", help=_MAVLINK)] = None,
    namespace: Annotated[str, Option(metavar="NAME", help=_NAMESPACE)] = "/mcvo",
    frame_prefix: Annotated[str | None, Option(metavar="TEXT", help=_FRAME_PREFIX)] = None,
) -> None:
    """Run the four ROS 2 nodes, respawning any that dies. Ctrl-C saves the results."""
    from mcvo.autopilot.address import parse_address
    from mcvo.cli.terminal import deferred_signals
    from mcvo.config import Config
    from mcvo.formats.config_file import flatten, load_config, with_settings
    from mcvo.formats.maps import configured_map
    from mcvo.formats.rigs import load_rig
    from mcvo.ros import DEVICE_SEPARATOR, environment, vehicle_namespace
    from mcvo.ros.supervisor import supervise

    environment.prepare()
    from mcvo.ros.inputs.topics import absolute_topic

    namespace = absolute_topic(namespace)
    switches = {"imu": no_imu, "gnss": no_gnss, "loops": no_loops}
    options: dict[str, object] = {
        f"{group}.enabled": False for group, is_off in switches.items() if is_off
    }
    if pose_topic or gnss_topic:
        options["ros.pose_topic"] = pose_topic or ""
    if gnss_topic:
        options["ros.gnss_topic"] = gnss_topic
    if saved_map:
        options["loops.map"] = str(saved_map)
    if device:
        options["ros.devices"] = DEVICE_SEPARATOR.join(device)
    if mavlink:
        options["ros.mavlink"] = mavlink
    config = with_settings(load_config(config_file, assignments or ()), options, "options")
    if frame_prefix is None:
        by_namespace = f"{vehicle_namespace(namespace)}/".lstrip("/")
        frame_prefix = config.ros.frame_prefix or by_namespace
    config = with_settings(config, {"ros.frame_prefix": frame_prefix}, "--frame-prefix")
    # Check the inputs here, so that a mistake is reported once and not by every node.
    load_rig(*rig)
    configured_map(config.loops)
    if config.ros.mavlink:
        parse_address(config.ros.mavlink)
    # Settings go as parameters and not in a file, so that the nodes start on a full disk.
    defaults = flatten(Config())
    settings = {key: value for key, value in flatten(config).items() if value != defaults[key]}
    parameters = {"rig": list(map(str, rig)), "out": str(out), "use_sim_time": sim_time}
    with deferred_signals() as signals:
        succeeded = supervise(parameters | settings, signals, namespace)
        if not succeeded:
            raise Exit(1)
