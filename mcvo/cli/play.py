"""`mcvo play`: publish a recording, without `ros2 bag`."""

import math
import signal
from itertools import islice
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mcvo.errors import InputError

_RIG = "The calibration, which names the topics; by default the one in or beside INPUT."
_RATE = "A multiple of real time. At 0, each frame set goes out when the nodes are done."
_WAIT = "Wait for the four nodes, even if none of them is there yet."
_NAMESPACE = "The nodes' namespace. For /uav1/mcvo, the topics go under /uav1."
_PREVIEW_MEASUREMENTS = 300
"""The number of measurements that are read ahead to find out which sensors there are."""


def play(
    path: Annotated[Path, Argument(metavar="INPUT", help="A bag or a data set folder.")],
    rig: Annotated[list[Path] | None, Option(metavar="FILE", help=_RIG)] = None,
    rate: Annotated[float, Option(metavar="R", min=0, help=_RATE)] = 1.0,
    loop: Annotated[bool, Option("--loop", help="Begin again at the end.")] = False,
    wait: Annotated[bool, Option("--wait", help=_WAIT)] = False,
    best_effort: Annotated[bool, Option("--best-effort", help="As many drivers do.")] = False,
    compressed: Annotated[bool, Option("--compressed", help="Send images as JPEG.")] = False,
    pose_topic: Annotated[str | None, Option(help="The poses to send on /gnss/pose.")] = None,
    gnss_topic: Annotated[str | None, Option(help="The fixes to send on /gnss/fix.")] = None,
    namespace: Annotated[str, Option(metavar="NAME", help=_NAMESPACE)] = "/mcvo",
) -> None:
    """Publish a recording's images, IMU and GNSS on ROS 2 topics, with /clock."""
    from mcvo.cli.terminal import WarningLog, progress_bar
    from mcvo.formats.recordings import open_recording
    from mcvo.ros import environment

    if not math.isfinite(rate):
        raise InputError(f"--rate is {rate}; give a number, such as 0.5")
    environment.prepare()
    from mcvo.ros.inputs.topics import absolute_topic
    from mcvo.ros.player import Player, standalone_node

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with WarningLog() as log:
        recording = open_recording(
            path, pose_topic=pose_topic, gnss_topic=gnss_topic, rig_files=rig or ()
        )
        log.print_info(recording.choices)
        with standalone_node("play", absolute_topic(namespace)) as node:
            player = Player(
                node, recording.rig, rate, best_effort=best_effort, compressed=compressed
            )
            player.advertise(islice(recording, _PREVIEW_MEASUREMENTS))
            log.add(*recording.warnings)
            has_nodes = player.wait_for_nodes(insist=wait or not rate)
            if not has_nodes:
                log.add("none of mcvo's nodes is running; playing all the same")
            while True:
                with progress_bar(recording, recording.frame_count, "Playing") as measurements:
                    player.play(measurements)
                log.add(*recording.warnings)
                if not loop:
                    break
            player.finish()
