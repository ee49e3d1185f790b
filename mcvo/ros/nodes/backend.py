"""The backend node: keyframes, GNSS and the IMU in; corrections, the map and the results out."""

import os
from collections import defaultdict, deque
from typing import Any

from rclpy.node import Node
from std_srvs.srv import Trigger

from mcvo.backend import Backend
from mcvo.backend.inputs import MAX_READINGS, BackendInput, SensorMeasurement
from mcvo.backend.timed import TimedBackend
from mcvo.config import RosConfig
from mcvo.errors import InputError
from mcvo.formats.config_file import with_settings
from mcvo.formats.flight_log import Header
from mcvo.formats.maps import configured_map
from mcvo.formats.run_folder import RunFolder
from mcvo.messages import Resected
from mcvo.rig.calibration import Calibration
from mcvo.ros.inputs.sensors import RecentReadings, Sensor, gnss_sensors, imu_sensor
from mcvo.ros.main import NotSaved
from mcvo.ros.nodes.base import StageNode
from mcvo.ros.outputs.diagnostics import NodeStatus, RateMeter
from mcvo.ros.outputs.display import MapDisplay
from mcvo.ros.outputs.storage import RunStorage
from mcvo.ros.outputs.vehicle import Vehicle
from mcvo.ros.transport import channels
from mcvo.ros.transport.channels import ChannelPublisher, ChannelSubscriber, Handover, Label
from mcvo.ros.transport.standby import BackgroundReceiver
from mcvo.self_calibration.changes import calibration_warnings, camera_changes

_NICENESS = 5
"""The increment of the process's nice value, which gives the other nodes priority."""
_MAX_QUEUED = 2 * channels.RESECTED.depth
"""Frame sets queued for adjustment: twice what resection resends to a respawned backend.

Older ones are only logged.
"""


class _Run:
    """A `Backend` from its first estimate until the next restart, with its queue and storage."""

    def __init__(self, label: Label, stage: Backend, storage: RunStorage) -> None:
        self.number = label.run
        self.origin = label.origin
        """The map's origin that the run was created with, if an earlier process had set one."""
        self.stage = stage
        self.backend = TimedBackend(stage)
        self.storage = storage
        self.queue: deque[tuple[BackendInput, Label]] = deque(maxlen=_MAX_QUEUED)
        self.has_begun = False
        self.keyframes = 0


class BackendNode(StageNode):
    """Wraps `Backend`. Its queue is long, because a late correction is still a good one.

    Input is logged as it arrives, ahead of that queue, and also during a long computation.
    """

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._saved_map = configured_map(self.config.loops)
        self.warm_up()
        os.nice(_NICENESS)  # A pose must not wait for a core while a keyframe is adjusted.
        self._runs: deque[_Run] = deque()
        """The open runs, usually one. The first is being adjusted, and the last gets the input."""
        self._readings: deque[SensorMeasurement] = deque(maxlen=MAX_READINGS)
        self._skipped = RateMeter()
        self._folder_warnings = self._check_folder()
        self._save_fault = ""
        self._lost_run_fault = ""
        self._calibration: Calibration | None = None
        self._gnss = gnss_sensors(node, self.config.ros) if self.config.gnss.enabled else []
        imu = imu_sensor(node, self.rig, self.config)
        self._imu = [imu] if imu else []
        self._recent_readings = defaultdict[Sensor[Any], RecentReadings[Any]](RecentReadings)
        T_body_base = Vehicle(self.rig, self.config.ros).T_body_base
        self._display = MapDisplay(node, self.config.ros, T_body_base)
        self._updates = ChannelPublisher(node, channels.UPDATES)
        self._handover = ChannelPublisher(node, channels.HANDOVER)
        self._handover.send(Handover(None), Label())
        self._resected = ChannelSubscriber(node, channels.RESECTED, self._on_resected)
        self.channels = [self._resected, self._updates]
        self._work_waiting = node.create_guard_condition(self._on_work_waiting)
        self._standby = BackgroundReceiver(self._receive)
        node.create_service(Trigger, "save", self._on_save)

    def tick(self) -> None:
        for sensor in self._imu + self._gnss:
            sensor.update_subscriptions()
        if not self._resected.received.is_recent:
            self._take_sensors()
        if self._run:
            self._display.publish_if_due(self._run.stage)

    def report(self) -> NodeStatus:
        report = self.input_report(self._resected)
        report.values["keyframes"] = self._run.keyframes if self._run else 0
        report.values["loop_closures"] = len(self._run.stage.loops()) if self._run else 0
        if self._run and self._run.stage.warnings:
            report.values["last_warning"] = next(reversed(self._run.stage.warnings))
        if self._run and self._run.keyframes:
            rig = self._run.stage.steady_rig()
            report.values |= {
                change.camera: change.format_figures() for change in camera_changes(rig)
            }
            report.warnings += calibration_warnings(rig)
        in_use = self._gnss_in_use()
        report.values["gnss"] = "; ".join(s.describe() for s in in_use or self._gnss) or "off"
        ros = self.config.ros
        defaults = RosConfig()
        is_configured = (ros.pose_topic, ros.gnss_topic) != (
            defaults.pose_topic,
            defaults.gnss_topic,
        )
        expected = in_use
        if is_configured and not in_use:
            expected = self._gnss
        report.warnings += [
            f"GNSS {sensor.describe()}" for sensor in expected if sensor.has_problem
        ]
        report.warnings += self._storage_warnings()
        if self._skipped.is_recent:
            report.warnings.append(f"overloaded: {self._skipped.total} frame sets only logged")
        return report

    def close(self) -> None:
        """Process the queue and save.

        Raise `NotSaved` if any run of this process lacks its results.
        """
        self._receive()
        self._standby.close()
        self._catch_up()
        while self._runs:
            self._end_run()
        super().close()
        if self._lost_run_fault:
            raise NotSaved(self._lost_run_fault)

    @property
    def _run(self) -> _Run | None:
        return self._runs[0] if self._runs else None

    def _on_resected(self, resected: Resected, label: Label) -> None:
        self._accept(resected, label)
        self._on_work_waiting()

    def _on_work_waiting(self) -> None:
        """Do one step, so that reports and services are served between steps under any load."""
        self._receive()
        self._step()
        if self._steps_waiting():
            self._work_waiting.trigger()

    def _receive(self) -> None:
        for resected, label in self._resected.take():
            self._accept(resected, label)

    def _accept(self, resected: Resected, label: Label) -> None:
        """Log a frame set and queue it, unless an earlier process has stored it."""
        if not self._runs or self._runs[-1].number != label.run:
            self._runs.append(self._new_run(label))
        run = self._runs[-1]
        t_ns = resected.estimate.t_ns
        if not run.storage.is_new(t_ns):
            return
        if not run.has_begun and label.origin != run.origin:
            # The frame sets that were resent before this one may be older than the map's origin.
            run.storage.close()
            run = self._new_run(label)
            self._runs[-1] = run
        if not run.has_begun and run.storage.inherited_folder:
            self.log.info(f"going on with the flight log in {run.storage.inherited_folder}")
        self._take_sensors()
        readings = tuple(self._readings) if run.has_begun else self._readings_before(t_ns)
        self._readings.clear()
        run.has_begun = True
        backend_input = BackendInput(resected.estimate, resected.keyframe, readings, label.cpu_ms)
        run.storage.add(backend_input)
        if len(run.queue) == _MAX_QUEUED:
            run.storage.is_backend_complete = False
            self._skipped.count()
        run.queue.append((backend_input, label))

    def _new_run(self, label: Label) -> _Run:
        """Create a run. A process that joins in mid-flight keeps its predecessor's map origin.

        Its backend begins at once, and not with the log, so that corrections do not wait.
        """
        config = self.config
        if label.origin:
            origin = ", ".join(map(repr, label.origin))
            config = with_settings(config, {"gnss.origin": origin}, "the running map")
        header = Header.of(label.run, self.rig, config)
        storage = RunStorage(self.out, header, self.config, self._saved_map)
        return _Run(label, Backend(self.rig, config, self._saved_map), storage)

    def _steps_waiting(self) -> int:
        """Count the pending steps: each queued frame set, and the end of each run but the last."""
        return max(sum(len(run.queue) + 1 for run in self._runs) - 1, 0)

    def _catch_up(self) -> None:
        """Process the queue, so that what is saved next has every pose that was published."""
        for _ in range(self._steps_waiting()):
            self._step()

    def _step(self) -> None:
        if self._run and self._run.queue:
            backend_input, label = self._run.queue.popleft()
            self._adjust(self._run, backend_input, label)
        elif len(self._runs) > 1:
            self._end_run()

    def _adjust(self, run: _Run, backend_input: BackendInput, label: Label) -> None:
        with self._standby.receiving():
            updates = run.backend.add(backend_input)
        for update in updates:
            self._updates.send(update, Label(run=label.run))
            self._calibration = update.calibration or self._calibration
        if backend_input.keyframe is not None:
            run.keyframes += 1
        self._handover.send(Handover(backend_input.estimate, self._calibration), label)

    def _end_run(self) -> None:
        _, message = self._save()
        run = self._runs.popleft()
        is_saved = run.storage.close()
        if not is_saved:
            self._lost_run_fault = message
        self._save_fault = ""

    def _gnss_in_use(self) -> list[Sensor[Any]]:
        """Return at most one GNSS sensor, since fixes need not share the map frame of poses."""
        return [sensor for sensor in self._gnss if sensor.published or sensor.received.total][:1]

    def _take_sensors(self) -> None:
        for sensor in self._imu + self._gnss_in_use():
            for reading in sensor.take():
                self._recent_readings[sensor].add(reading)
                self._readings.append(reading)

    def _readings_before(self, t_ns: int) -> tuple[SensorMeasurement, ...]:
        sensors = self._imu + self._gnss_in_use()
        return tuple(one for sensor in sensors for one in self._recent_readings[sensor].up_to(t_ns))

    def _on_save(self, _: Any, response: Trigger.Response) -> Trigger.Response:
        self._receive()
        self._catch_up()
        response.success, response.message = self._save()
        self._work_waiting.trigger()
        return response

    def _save(self) -> tuple[bool, str]:
        """Write the run so far. Return whether that succeeded, and the folder or the cause.

        Disk errors are reported and not raised, so that a full disk ends no flight.
        """
        run = self._run
        try:
            with self._standby.receiving():
                folder = run.storage.save(run.backend) if run else None
        except (InputError, OSError) as error:
            self._save_fault = f"the results are not saved: {error}"
            self.log.error(self._save_fault)
            return False, self._save_fault
        self._save_fault = ""
        if folder is None:
            return False, "there is nothing to save yet"
        self.log.info(f"saved the run in {folder}")
        return True, str(folder)

    def _check_folder(self) -> list[str]:
        """Return a warning if no run could be stored, so that it shows before the flight."""
        try:
            RunFolder(self.out, self.config, "number").close()
        except InputError as error:
            return [f"the flight log is not being written: {error}"]
        return []

    def _storage_warnings(self) -> list[str]:
        if self._folder_warnings and not self._runs:
            self._folder_warnings = self._check_folder()
        warnings = self._runs[-1].storage.warnings if self._runs else self._folder_warnings
        fault = self._save_fault or self._lost_run_fault
        return [*warnings, fault] if fault else warnings
