"""The capture node: the cameras' images in, frame sets out."""

import time
from collections import deque
from collections.abc import Sequence
from statistics import median

from rclpy.node import Node

from mcvo.formats.images import warm_up_decoder
from mcvo.measurements import Frame, FrameSet
from mcvo.ros.inputs.devices import Device, Devices
from mcvo.ros.inputs.sensors import Sensor, camera_sensor
from mcvo.ros.inputs.sync import Synchronizer
from mcvo.ros.nodes.base import StageNode
from mcvo.ros.outputs.diagnostics import NodeStatus, RateMeter
from mcvo.ros.transport.channels import FRAMES, RECEIPTS, ChannelPublisher, Label, Receipt

_FLUSH_AFTER_S = 1.0
"""Seconds without any image, after which incomplete sets are released."""


class CaptureNode(StageNode):
    """Groups images by the policy of `ros.sync`, and says why if no set forms."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        warm_up_decoder()
        self._sync = Synchronizer(self.rig, self.config)
        self._frames = ChannelPublisher(node, FRAMES)
        self._receipts = ChannelPublisher(node, RECEIPTS)
        self.channels = [self._frames]
        indices = range(len(self.rig.cameras))
        names = self.config.ros.devices
        self._devices = Devices(node, self.rig, names, self._on_frame) if names else None
        self._topics: list[Sensor[Frame]] = []
        if not names:
            self._topics = [camera_sensor(node, self.rig, i, self._on_frame) for i in indices]
        self._images = RateMeter()
        self._missing = [RateMeter() for _ in indices]
        self._stamps = [deque[int](maxlen=9) for _ in indices]

    @property
    def _cameras(self) -> Sequence[Device | Sensor[Frame]]:
        """The source of each camera. Those that share a topic have the same."""
        if self._devices:
            return self._devices.cameras
        sharing = {i: s for s in self._topics if s.reader for i in s.reader.cameras}
        return [own if own.reader else sharing.get(i, own) for i, own in enumerate(self._topics)]

    def tick(self) -> None:
        for topic in self._topics:
            topic.update_subscriptions()
        if self._devices and self.ready:
            self._devices.start()
        if self._images.seconds_since_last > _FLUSH_AFTER_S and self._sync.is_waiting:
            self._send(self._sync.flush())

    def report(self) -> NodeStatus:
        report = NodeStatus(
            values={"rate_hz": self._frames.sent.hz, "restarts": self._sync.restarts}
        )
        problems = []
        for camera, source, missing in zip(
            self.rig.cameras, self._cameras, self._missing, strict=True
        ):
            state = source.describe()
            report.values[camera.name] = state
            report.values[f"{camera.name} dropped"] = source.dropped.total
            report.values[f"{camera.name} missing"] = missing.total
            if source.has_problem:
                problems.append(state)
            elif source.dropped.is_recent:
                problems.append(
                    f"{state}, with {source.dropped.total} dropped by load or transport"
                )
            elif missing.is_recent:
                problems.append(f"{state}, but missing from {missing.total} sets")
        if self._frames.sent.is_recent:
            report.warnings = problems + (self._stamp_offsets() if problems else [])
        else:
            report.errors = [self._why_no_set(), *(source.describe() for source in self._cameras)]
        return report

    def close(self) -> None:
        if self._devices:
            self._devices.close()
        super().close()

    def _on_frame(self, frame: Frame) -> None:
        self._images.count()
        self._stamps[frame.camera].append(frame.t_ns + self.rig.cameras[frame.camera].time_shift_ns)
        self._send(self._sync.add(frame), frame)

    def _send(self, frame_sets: list[FrameSet], cause: Frame | None = None) -> None:
        arrived_ns = time.time_ns()
        label = Label()
        for frame_set in frame_sets:
            label = Label(
                arrived_ns=arrived_ns, monotonic_ns=self.monotonic_ns(), stamp_ns=frame_set.t_ns
            )
            self._frames.send(frame_set, label)
            for image, missing in zip(frame_set.images, self._missing, strict=True):
                if image is None:
                    missing.count()
        if self._receipts.connected:
            camera, t_ns = (cause.camera, cause.t_ns) if cause else (None, None)
            self._receipts.send(Receipt(camera, t_ns, self._sync.is_waiting), label)

    def _why_no_set(self) -> str:
        policy = self.config.ros.sync
        if not self._images.is_recent:
            why = "no usable image arrives"
        elif policy != "tolerant" and not all(
            source.received.is_recent for source in self._cameras
        ):
            why = f"ros.sync is {policy}, which needs every camera"
        else:
            why = "; ".join(self._stamp_offsets()) or "the stamps differ or stand still"
            why += f", and ros.sync is {policy}"
        return f"no frame set forms: {why}"

    def _stamp_offsets(self) -> list[str]:
        """Describe the cameras whose stamps are too far from those of the first working camera."""
        active = [i for i, source in enumerate(self._cameras) if source.received.is_recent]
        active = [i for i in active if self._stamps[i]]
        exact = self.config.ros.sync == "exact"
        names = [camera.name for camera in self.rig.cameras]
        lines = []
        for i in active[1:]:
            reference = self._stamps[active[0]]
            gaps = (min((t - other for other in reference), key=abs) for t in self._stamps[i])
            ms = median(gaps) / 1e6
            if abs(ms) > (0 if exact else self.config.capture.tolerance_ms):
                lines.append(f"the stamps of {names[i]} are {ms:+.3f} ms from {names[active[0]]}'s")
        return lines
