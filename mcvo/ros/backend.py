"""The backend node: keyframes, GNSS and the IMU in; corrections, the map and the results out."""

import os
import time
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from rclpy.node import Node
from std_srvs.srv import Trigger

from mcvo.backend import Backend
from mcvo.config import RosConfig
from mcvo.errors import InputError
from mcvo.formats.config_file import with_settings
from mcvo.formats.maps import configured_map
from mcvo.formats.run_folder import RunFolder
from mcvo.measurements import GnssFix, GnssPose, ImuSample
from mcvo.messages import Estimate, Resected
from mcvo.rig.calibration import Calibration
from mcvo.ros import links
from mcvo.ros.display import MapDisplay
from mcvo.ros.health import Report
from mcvo.ros.links import Handover, Inlet, Label, Outlet
from mcvo.ros.sensors import Backlog, Sensor, gnss_sensors, imu_sensor
from mcvo.ros.shell import Shell
from mcvo.ros.vehicle import Vehicle
from mcvo.self_calibration.changes import calibration_warnings, camera_changes

_NICENESS = 5


class _Run:
    """A `Backend` from its first estimate until the next restart, and the folder that it gets."""

    def __init__(self, stage: Backend, number: int) -> None:
        self.stage, self.number = stage, number
        self.cpu_ms: dict[int, dict[str, float]] = {}
        self.keyframes = self.saved_sets = 0
        self.folder: RunFolder | None = None


class BackendNode(Shell):
    """Wraps `Backend`. Its queue is long, because a late correction is still a good one."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        RunFolder(self.out, self.config, "number").close()  # Fail before the flight, not after.
        self._saved = configured_map(self.config.loops)
        self.warm_up()
        os.nice(_NICENESS)  # A pose must not wait for a core while a keyframe is adjusted.
        self._run: _Run | None = None
        self._calibration: Calibration | None = None
        self._gnss = gnss_sensors(node, self.config.ros) if self.config.gnss.enabled else []
        self._imu = [imu] if (imu := imu_sensor(node, self.rig, self.config)) else []
        self._backlogs = defaultdict[Sensor[Any], Backlog[Any]](Backlog)
        T_body_base = Vehicle(self.rig, self.config.ros).T_body_base
        self._display = MapDisplay(node, self.config.ros, T_body_base)
        self._updates, self._handover = Outlet(node, links.UPDATES), Outlet(node, links.HANDOVER)
        self._handover.send(Handover(None), Label())
        self._resected = Inlet(node, links.RESECTED, self._on_resected)
        self.links = [self._resected, self._updates]
        node.create_service(Trigger, "save", self._on_save)

    def tick(self) -> None:
        for sensor in self._imu + self._gnss:
            sensor.look()
        if not self._resected.received.recent:
            self._take_sensors()
        if self._run:
            self._display.offer(self._run.stage)

    def report(self) -> Report:
        report = self.input_report(self._resected)
        report.values["keyframes"] = self._run.keyframes if self._run else 0
        report.values["loop_closures"] = len(self._run.stage.loops()) if self._run else 0
        if self._run and self._run.stage.warnings:
            report.values["last_warning"] = next(reversed(self._run.stage.warnings))
        if self._run and self._run.keyframes:
            rig = self._run.stage.steady_rig()
            report.values |= {change.camera: change.figures() for change in camera_changes(rig)}
            report.warnings += calibration_warnings(rig)
        in_use = self._gnss_in_use()
        report.values["gnss"] = "; ".join(s.describe() for s in in_use or self._gnss) or "off"
        ros, usual = self.config.ros, RosConfig()
        asked_for = (ros.pose_topic, ros.gnss_topic) != (usual.pose_topic, usual.gnss_topic)
        expected = in_use or (self._gnss if asked_for else [])
        report.warnings += [f"GNSS {sensor.describe()}" for sensor in expected if sensor.troubled]
        return report

    def close(self) -> None:
        self._catch_up()
        self._save()
        super().close()

    def _catch_up(self) -> None:
        """Work off the queue, so that what is saved next has every pose that was published."""
        for resected, label in self._resected.take():
            self._on_resected(resected, label)

    def _on_resected(self, resected: Resected, label: Label) -> None:
        estimate = resected.estimate
        run = self._run if self._run and self._run.number == label.run else None
        run = run or self._begin(estimate, label)
        start = time.process_time()
        self._take_sensors()
        for update in run.stage.add(estimate, resected.keyframe):
            self._updates.send(update, Label(run=label.run))
            self._calibration = update.calibration or self._calibration
        run.keyframes += resected.keyframe is not None
        run.cpu_ms[estimate.t_ns] = label.with_cpu("backend", start).cpu_ms
        self._handover.send(Handover(estimate, self._calibration), label)

    def _begin(self, first: Estimate, label: Label) -> _Run:
        """A process that joins in mid-flight keeps the map frame where its predecessor had it."""
        self._save()
        config = self.config
        if label.origin:
            origin = ", ".join(map(repr, label.origin))
            config = with_settings(config, {"gnss.origin": origin}, "the running map")
        self._run = _Run(Backend(self.rig, config, self._saved), label.run)
        for sensor in self._imu + self._gnss_in_use():
            for reading in self._backlogs[sensor].up_to(first.t_ns):
                self._feed(reading)
        return self._run

    def _gnss_in_use(self) -> list[Sensor[Any]]:
        """One at most: fixes need not share the map frame of poses."""
        return [sensor for sensor in self._gnss if sensor.published or sensor.received.total][:1]

    def _take_sensors(self) -> None:
        for sensor in self._imu + self._gnss_in_use():
            for reading in sensor.take():
                self._backlogs[sensor].add(reading)
                self._feed(reading)

    def _feed(self, reading: ImuSample | GnssPose | GnssFix) -> None:
        if self._run and isinstance(reading, ImuSample):
            self._run.stage.add_imu(reading)
        elif self._run and not isinstance(reading, ImuSample):
            self._run.stage.add_gnss(reading)

    def _on_save(self, _: Any, response: Trigger.Response) -> Trigger.Response:
        self._catch_up()
        response.success, response.message = self._save()
        return response

    def _save(self) -> tuple[bool, str]:
        """Whether the run so far was written, and where or why not. A full disk ends no flight."""
        if not (run := self._run):
            return False, "there is nothing to save yet"
        if run.folder and run.saved_sets == len(run.cpu_ms):
            return True, str(run.folder.path.resolve())
        result = run.stage.result()
        spent = [run.cpu_ms[t_ns] for t_ns in result.online.t_ns.tolist()]
        cpu_ms = {stage: np.array([ms[stage] for ms in spent]) for stage in spent[0]}
        try:
            run.folder = run.folder or RunFolder(self.out, self.config, "number")
            run.folder.write(replace(result, cpu_ms=cpu_ms), title=run.folder.path.name)
        except (InputError, OSError) as error:
            self.log.error(f"the results are not saved: {error}")
            return False, str(error)
        run.saved_sets = len(run.cpu_ms)
        self.log.info(f"saved {len(spent):,} frame sets in {run.folder.path.resolve()}")
        return True, str(run.folder.path.resolve())
