"""The resection node: tracks in; odometry, and keyframes for the backend, out."""

import time
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
from rclpy.node import Node
from std_srvs.srv import Trigger

from mcvo.inertial.buffer import MAX_GAP_NS
from mcvo.measurements import ImuSample
from mcvo.messages import Estimate, MapUpdate, TrackedSet
from mcvo.resection import Resection
from mcvo.result import State
from mcvo.ros.inputs.sensors import RecentReadings, imu_sensor
from mcvo.ros.nodes.base import StageNode
from mcvo.ros.outputs.autopilot import AutopilotOutputs
from mcvo.ros.outputs.diagnostics import NodeStatus
from mcvo.ros.outputs.poses import PoseOutputs
from mcvo.ros.outputs.vehicle import Vehicle
from mcvo.ros.transport import channels
from mcvo.ros.transport.channels import ChannelPublisher, ChannelSubscriber, Label
from mcvo.ros.transport.stamps import JUMP_NS, SystemClock, jumped_back

_HANDOVER_S = 3.0
"""Seconds that a new process waits for the backend's last estimate, from which it resumes."""
_MAX_START_TILT_DEG = 60.0
"""Degrees of tilt at the start, beyond which the mount angles are probably not set."""


class ResectionNode(StageNode):
    """Wraps `Resection`. It takes the backend's updates as they come, and never waits for one."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._vehicle = Vehicle(self.rig, self.config.ros)
        self._autopilot = AutopilotOutputs(node, self._vehicle, self.config.ros)
        self._stage = Resection(self.rig, self.config)
        self.warm_up()
        self._run = time.time_ns()
        self._earlier_resets = 0
        self._latest: Estimate | None = None
        self._stamp_ns: int | None = None
        """The last frame set's stamp. Its estimate's stamp has the time offset added."""
        self._origin: tuple[float, float, float] | None = None
        self._latencies_ms: deque[float] = deque(maxlen=100)
        self._start_tilt_deg: float | None = None
        self._handover_until: float | None = time.monotonic() + _HANDOVER_S

        self._imu = imu_sensor(node, self.rig, self.config, self._on_imu)
        self._samples = RecentReadings[ImuSample]()
        self._sample_ns = 0
        self._is_imu_steady = False
        self._skipped_outlier = False
        self._system_clock = SystemClock()
        self._outputs = PoseOutputs(node, self._vehicle, self.config.ros)
        self._resected = ChannelPublisher(node, channels.RESECTED)
        self._rejected = ChannelPublisher(node, channels.REJECTED)
        self._calibrations = ChannelPublisher(node, channels.CALIBRATION)
        self._sent_calibration = self._stage.calibration
        self._updates = ChannelSubscriber(node, channels.UPDATES, self._on_update)
        self._handover = ChannelSubscriber(node, channels.HANDOVER)
        self._tracks = ChannelSubscriber(node, channels.TRACKS, self._on_tracks)
        self.channels = [self._tracks, self._rejected, self._resected, self._updates]
        node.create_service(Trigger, "reset", self._on_reset)

    @property
    def ready(self) -> bool:
        return super().ready and self._handover_until is None

    def tick(self) -> None:
        self._take_handover()
        if self._imu:
            self._imu.update_subscriptions()
            self._imu.callback_group.on = self._outputs.wants_imu_rate or self._autopilot.is_in_use
            self._take_imu()

    def close(self) -> None:
        self._autopilot.close()
        super().close()

    def report(self) -> NodeStatus:
        report = self.input_report(self._tracks)
        latest = self._latest
        state = latest.state if latest else State.STARTING
        report.summary = state.value
        report.values |= {"state": state.value, "resets": self._resets}
        if latest and not report.errors:
            if state is State.LOST:
                report.errors += latest.doubts
            else:
                report.warnings += latest.doubts
            report.values |= self._figures(latest)
            if state is State.STARTING and self.rig.pairs:
                report.errors.append("starting: too few stereo matches; try `mcvo check`")
        if self._imu and self._imu.has_problem:
            report.warnings.append(f"IMU {self._imu.describe()}")
        if not self._updates.connected:
            report.warnings.append("the backend is not running, so the pose drifts faster")
        if (self._start_tilt_deg or 0) > _MAX_START_TILT_DEG:
            report.warnings.append(
                f"base_link started {self._start_tilt_deg:.0f} degrees from upright; "
                "if the vehicle stood level, set ros.mount_roll_deg and ros.mount_pitch_deg"
            )
        self._autopilot.add_to_status(report)
        return report

    def _on_tracks(self, tracked: TrackedSet, label: Label) -> None:
        start = time.process_time()
        self._take_imu()
        is_outlier = self._skip_stamp_outlier(tracked.t_ns)
        if is_outlier:
            return
        is_admitted = self._admit_stamp(tracked.t_ns)
        if not is_admitted:
            return
        for update, update_label in self._updates.take():
            self._on_update(update, update_label)
        resected = self._stage.locate(tracked, label.monotonic_ns)
        estimate = resected.estimate
        self._latest = estimate
        for event in self._stage.take_events():
            self.log.warning(event)
        self._stamp_ns = tracked.t_ns
        label = replace(label.with_cpu("resection", start), run=self._run, origin=self._origin)
        if estimate.state is not State.STARTING:
            self._publish(estimate, label)
        if len(resected.rejected):
            self._rejected.send(resected.rejected, Label())
        self._resected.send(resected, label)
        self._send_calibration()

    def _on_update(self, update: MapUpdate, label: Label) -> None:
        if label.run == self._run:
            self._stage.apply(update)
            self._origin = update.origin or self._origin
            self._send_calibration()

    def _send_calibration(self) -> None:
        if self._stage.calibration is not self._sent_calibration:
            self._sent_calibration = self._stage.calibration
            self._calibrations.send(self._sent_calibration, Label())

    def _skip_stamp_outlier(self, t_ns: int) -> bool:
        """Return whether to skip a frame set that is stamped far ahead of the IMU.

        That requires an IMU that kept up with the previous set. Two in a row are never skipped.
        """
        kept_up = self._stamp_ns is not None and self._sample_ns > self._stamp_ns - MAX_GAP_NS
        is_ahead = kept_up and t_ns > self._sample_ns + 2 * JUMP_NS
        self._skipped_outlier = is_ahead and not self._skipped_outlier
        return self._skipped_outlier

    def _admit_stamp(self, t_ns: int) -> bool:
        """Return whether to estimate a frame set's pose, and restart if time has jumped back.

        A set that is only a little late is skipped, as are all until the handover is over.
        """
        self._take_handover()
        last_ns = self._stamp_ns
        if jumped_back(last_ns, t_ns):
            if self._latest and self._system_clock.was_set_back():
                self._restart("the system clock was set back", t_ns, self._latest)
            else:
                self._restart("time jumped back", t_ns)
            return True
        return self._handover_until is None and (last_ns is None or t_ns > last_ns)

    def _publish(self, estimate: Estimate, label: Label) -> None:
        self._outputs.publish_odometry(estimate)
        self._autopilot.add_measured(estimate)
        self._latencies_ms.append((time.time_ns() - label.arrived_ns) / 1e6)
        self._outputs.publish_map_pose(estimate, self._origin)
        if self._start_tilt_deg is None:
            up = self._vehicle.T_odom_base(estimate)[2, 2]
            self._start_tilt_deg = float(np.degrees(np.arccos(np.clip(up, -1, 1))))

    def _on_imu(self, sample: ImuSample) -> None:
        """Add a sample, and publish one extrapolated pose for it and all that are queued.

        The executor calls this only while an output at the IMU's rate is in use.
        """
        self._add_imu(sample)
        self._take_imu()
        t_ns = self._sample_ns
        for_topic = self._outputs.wants_imu_rate and self._outputs.imu_odometry_is_due(t_ns)
        for_autopilot = self._autopilot.is_due(t_ns)
        is_due = self._is_imu_steady and (for_topic or for_autopilot)
        estimate = self._stage.extrapolate(t_ns) if is_due else None
        if estimate and for_autopilot:
            self._autopilot.add_extrapolated(estimate)
        if estimate and for_topic:
            self._outputs.publish_imu_odometry(estimate)

    def _take_imu(self) -> None:
        if self._imu is None:
            return
        for sample in self._imu.take():
            self._add_imu(sample)

    def _add_imu(self, sample: ImuSample) -> None:
        self._stage.add_imu(sample, self.monotonic_ns())
        self._samples.add(sample)
        # One stamp far ahead would hold the topic back until the others had caught up.
        self._is_imu_steady = sample.t_ns - self._sample_ns <= MAX_GAP_NS
        self._sample_ns = sample.t_ns

    def _take_handover(self) -> None:
        """Resume from the backend's last estimate, if it arrives within `_HANDOVER_S`."""
        if self._handover_until is None:
            return
        for handover, label in self._handover.take():
            self._handover_until = 0.0
            if handover.estimate:
                self.log.info("going on from the last pose that the backend has")
                self._stage.resume(handover.estimate, handover.calibration)
                self._stamp_ns = handover.estimate.t_ns
                self._latest = handover.estimate
                self._run = label.run
                self._origin = label.origin
                self._start_tilt_deg = 0.0
        if time.monotonic() > self._handover_until:
            self._handover_until = None

    def _on_reset(self, _: Any, response: Trigger.Response) -> Trigger.Response:
        self._restart("reset", self._sample_ns)
        response.success = True
        response.message = "a new run begins at the origin"
        return response

    def _restart(self, reason: str, t_ns: int, last: Estimate | None = None) -> None:
        """Begin a new run: at the origin, or else at the `last` pose."""
        self.log.warning(f"{reason}: a new run begins at the {'last pose' if last else 'origin'}")
        self._stage = Resection(self.rig, self.config, self._stage.calibration)
        if last:
            self._stage.resume(last)
        else:
            self._earlier_resets = self._resets + 1
            self._origin = None
        self._run = time.time_ns()
        self._latest = None
        self._stamp_ns = None
        self._handover_until = None
        self._outputs.begin_run()
        self._autopilot.begin_run()
        for sample in self._samples.up_to(t_ns):
            self._stage.add_imu(sample)

    @property
    def _resets(self) -> int:
        return self._earlier_resets + (self._latest.resets if self._latest else 0)

    def _figures(self, estimate: Estimate) -> dict[str, object]:
        median, p95 = np.percentile(self._latencies_ms or [np.nan], (50, 95)).tolist()
        return {
            "latency_ms": median,
            "latency_p95_ms": p95,
            "position_sigma_m": float(np.sqrt(np.trace(estimate.map_covariance[3:, 3:]))),
            "georeferenced": estimate.georeferenced,
            "imu_trusted": estimate.imu_trusted,
        }
