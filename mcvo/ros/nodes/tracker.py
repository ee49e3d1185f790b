"""The tracker node: frame sets in, tracks out."""

import time

from rclpy.node import Node

from mcvo.checks import Inspector
from mcvo.measurements import FrameSet
from mcvo.ros.inputs.sensors import imu_sensor
from mcvo.ros.nodes.base import StageNode
from mcvo.ros.outputs.diagnostics import NodeStatus
from mcvo.ros.outputs.display import Overlay
from mcvo.ros.transport.channels import (
    CALIBRATION,
    FRAMES,
    REJECTED,
    TRACKS,
    ChannelPublisher,
    ChannelSubscriber,
    Label,
)
from mcvo.ros.transport.stamps import jumped_back
from mcvo.self_calibration import SensorModel
from mcvo.self_calibration.priors import prior_calibration
from mcvo.tracking import Tracker


class TrackerNode(StageNode):
    """Wraps `Tracker`. When it cannot keep up, it skips to the newest frame sets."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self.warm_up()
        self._stage = Tracker(self.rig, self.config)
        self._inspector = Inspector(self.rig, self.config, real_time=True)
        self._last_ns: int | None = None
        self._track_count = 0
        self._imu = imu_sensor(node, self.rig, self.config)
        self._overlay = Overlay(node, self.config.ros)
        self._tracks = ChannelPublisher(node, TRACKS)
        self._rejected = ChannelSubscriber(node, REJECTED)
        self._calibration = prior_calibration(SensorModel(self.rig), self.config.calibration)
        self._calibrations = ChannelSubscriber(node, CALIBRATION)
        self._frames = ChannelSubscriber(node, FRAMES, self._on_frames)
        self.channels = [self._frames, self._tracks, self._rejected, self._calibrations]

    def tick(self) -> None:
        if self._imu:
            self._imu.update_subscriptions()

    def report(self) -> NodeStatus:
        report = self.input_report(self._frames)
        report.values["tracks"] = self._track_count
        report.warnings += self._inspector.warnings
        return report

    def _on_frames(self, frame_set: FrameSet, label: Label) -> None:
        start = time.process_time()
        for ids, _ in self._rejected.take():
            self._stage.drop(ids)
        if jumped_back(self._last_ns, frame_set.t_ns):
            self._stage = Tracker(self.rig, self.config)
            self._inspector = Inspector(self.rig, self.config, real_time=True)
        elif self._last_ns is not None and frame_set.t_ns <= self._last_ns:
            return
        self._last_ns = frame_set.t_ns
        if self._imu:
            for sample in self._imu.take():
                self._stage.add_imu(sample)
                self._inspector.add(sample)
        for calibration, _ in self._calibrations.take():
            self._calibration = calibration
        self._stage.set_calibration(self._calibration)
        tracked = self._stage.track(frame_set)
        self._tracks.send(tracked, label.with_cpu("tracking", start))
        self._track_count = len(tracked.tracks)
        self._overlay.publish_if_due(frame_set, tracked.tracks)
        self._inspector.add_tracks(frame_set, tracked)
