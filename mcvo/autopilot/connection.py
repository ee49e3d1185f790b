"""The MAVLink connection on a thread of its own, so that it never holds up the estimator."""

import select
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from mcvo.autopilot.address import SerialAddress, parse_address
from mcvo.autopilot.clock import MavlinkClock
from mcvo.autopilot.feed import quality
from mcvo.autopilot.mount import BaseMount
from mcvo.autopilot.reset_counter import ResetCounter
from mcvo.autopilot.session import MavlinkSession, QueuedOdometry
from mcvo.config import RosConfig
from mcvo.messages import Estimate

_IDLE_S = 0.05
"""The longest wait of the thread in seconds, which bounds the delay of heartbeats and reopening."""
_READ_PAUSE_S = 0.002
"""Seconds of sleep after each read, so that a flood of input does not starve the estimator."""
_CLOSE_S = 2.0
"""Seconds to wait for the thread to end; longer than an attempt to connect takes."""
_RECOMMENDED_HZ = 30.0
"""The pose rate that an autopilot should get. A serial line that carries less gets a warning."""
_QUEUED_POSES = 4
"""Poses that may wait for the thread. Few, as an old pose is of no use."""


class MavlinkConnection:
    """Sends the estimates that an `OdometryFeed` has passed to the URL of `ros.mavlink`."""

    def __init__(
        self, config: RosConfig, mount: BaseMount, clock: MavlinkClock, counter: Path
    ) -> None:
        """Start the thread. `counter` is the file that keeps the reset counter across processes."""
        self._config = config
        self._mount = mount
        self._clock = clock
        address = parse_address(config.mavlink)
        self.rate_hz = config.autopilot_hz
        """The configured rate, or as much of it as a serial line carries."""
        if isinstance(address, SerialAddress):
            self.rate_hz = min(self.rate_hz, address.max_rate_hz)
        self._session = MavlinkSession(
            address, system_id=config.mavlink_system, clock=clock, resets=ResetCounter(counter)
        )
        self._poses: deque[QueuedOdometry] = deque(maxlen=_QUEUED_POSES)
        self._last_ns = -1
        self._is_late = False
        self._is_closing = False
        self._wakeup, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self._thread = threading.Thread(target=self._run, name="mavlink", daemon=True)
        self._thread.start()

    def begin_run(self) -> None:
        """Allow the stamps to restart."""
        self._clock.begin_run()
        self._last_ns = -1

    def send(self, estimate: Estimate) -> None:
        """Queue an estimate for the thread, and return at once."""
        t_ns = self._clock.convert_stamp(estimate.t_ns)
        self._is_late = t_ns is None
        if t_ns is None or t_ns // 1000 <= self._last_ns // 1000:
            return
        self._last_ns = t_ns
        pose = QueuedOdometry(
            odometry=self._mount.base_odometry(estimate),
            t_ns=t_ns,
            jumps=estimate.jumps,
            quality=quality(estimate),
            made_s=time.monotonic(),
        )
        self._poses.append(pose)
        self._wake()

    def close(self) -> None:
        """End the thread, which closes the port."""
        self._is_closing = True
        self._wake()
        self._thread.join(_CLOSE_S)
        self._waker.close()

    @property
    def errors(self) -> list[str]:
        """The faults of the connection that keep all poses from the autopilot."""
        if not self._thread.is_alive():
            return [self._with_prefix("its thread has ended; see the log")]
        if self._session.port is None:
            return [self._with_prefix(f"{self._session.fault}; trying again every second")]
        if self._is_late:
            return [self._with_prefix("the poses' stamps are over 0.5 s old, so none is sent")]
        return []

    @property
    def warnings(self) -> list[str]:
        """The faults of the connection that do not stop the poses."""
        session = self._session
        found = []
        if session.port and session.is_dropping:
            found.append(f"{session.dropped} poses dropped so far")
        if session.port and not session.has_heartbeat:
            found.append("no heartbeat of an autopilot comes")
        if session.has_heartbeat and session.autopilot_id != self._config.mavlink_system:
            found.append(f"the autopilot is system {session.autopilot_id}; set ros.mavlink_system")
        if self.rate_hz < min(_RECOMMENDED_HZ, self._config.autopilot_hz):
            found.append(f"the baud rate allows only {self.rate_hz:.0f} Hz; use 115200 or more")
        if session.resets.fault:
            found.append(f"a respawn may not change reset_counter: {session.resets.fault}")
        return [self._with_prefix(text) for text in found]

    @property
    def diagnostic_values(self) -> dict[str, object]:
        """The connection's state and counters, for /diagnostics."""
        session = self._session
        state = "connected" if session.has_heartbeat else "open"
        return {
            "mavlink": state if session.port else "closed",
            "mavlink_sent": session.sent,
            "mavlink_dropped": session.dropped,
            "mavlink_reset_counter": session.resets.value,
        }

    def _with_prefix(self, text: str) -> str:
        return f"MAVLink {self._config.mavlink}: {text}"

    def _wake(self) -> None:
        with suppress(OSError):
            self._waker.send(b"\0")

    def _run(self) -> None:
        try:
            while not self._is_closing:
                is_readable = self._wait()
                pose = self._poses.popleft() if self._poses else None
                self._session.step(pose, is_readable)
                if is_readable:
                    time.sleep(_READ_PAUSE_S)
        finally:
            self._session.close()
            self._wakeup.close()

    def _wait(self) -> bool:
        """Wait for a pose, for input or for `_IDLE_S`. Return whether the port has input."""
        poll = select.poll()
        poll.register(self._wakeup, select.POLLIN)
        port = self._session.port
        if port:
            poll.register(port.fileno(), select.POLLIN)
        ready = {number for number, _ in poll.poll(0 if self._poses else 1e3 * _IDLE_S)}
        if self._wakeup.fileno() in ready:
            self._wakeup.recv(4096)
        return port is not None and port.fileno() in ready
