"""The MAVLink conversation, one step at a time: open, answer, send, and notice what fails."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from mcvo.autopilot.address import Address
from mcvo.autopilot.clock import MavlinkClock
from mcvo.autopilot.mount import BaseOdometry
from mcvo.autopilot.packets import Decoder, Encoder, Heartbeat
from mcvo.autopilot.ports import Port, open_port
from mcvo.autopilot.reset_counter import ResetCounter

_HEARTBEAT_S = 1.0
"""Seconds between heartbeats, at the 1 Hz that is customary in MAVLink."""
_REOPEN_S = 1.0
"""Seconds between attempts to open a port that has failed."""
_STALL_S = 2.0
"""A port that takes no byte for this many seconds is reopened."""
_MAX_WAIT_S = 0.1
"""A pose that has been queued for longer than this, in seconds, is of no use and is dropped."""
_STREAMING_S = 0.5
"""The heartbeat says ACTIVE for this many seconds after a pose, and then CRITICAL."""
_RECENT_S = 3.0
"""Seconds for which a heartbeat or a dropped pose is reported; three heartbeat periods."""


@dataclass(frozen=True)
class QueuedOdometry:
    """A pose for the autopilot."""

    odometry: BaseOdometry
    t_ns: int
    """The pose's time, on the connection's `MavlinkClock`."""
    jumps: int
    quality: int
    made_s: float
    """When it was queued, in seconds on the monotonic clock."""


class MavlinkSession:
    """Sends poses, heartbeats and TIMESYNC answers, and drops what the port cannot take at once.

    One thread calls it; any may read its state.
    """

    def __init__(
        self,
        address: Address,
        system_id: int,
        clock: MavlinkClock,
        resets: ResetCounter,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._address = address
        self._clock = clock
        self._monotonic = monotonic
        self._encoder = Encoder(system_id)
        self._decoder = Decoder()
        self.resets = resets
        self.port: Port | None = None
        self.fault = "not opened yet"
        """Why there is no port."""
        self.sent = 0
        self.dropped = 0
        self.autopilot_id: int | None = None
        self._jumps: int | None = None
        self._unsent = b""
        """The rest of a packet, which has to go before any other."""
        self._open_at = -math.inf
        self._heartbeat_at = -math.inf
        self._written_s = -math.inf
        self._pose_s = -math.inf
        self._dropped_s = -math.inf
        self._autopilot_heartbeat_s = -math.inf

    @property
    def has_heartbeat(self) -> bool:
        """Whether an autopilot's heartbeat has come lately."""
        return self._monotonic() < self._autopilot_heartbeat_s + _RECENT_S

    @property
    def is_dropping(self) -> bool:
        """Whether a pose has been dropped lately."""
        return self._monotonic() < self._dropped_s + _RECENT_S

    def step(self, pose: QueuedOdometry | None, is_readable: bool) -> None:
        """Open, read and send as is due. `is_readable` says that the port has input."""
        was_sent = False
        try:
            if self.port is None and self._monotonic() >= self._open_at:
                self._open()
            if self.port:
                self._flush()
                if is_readable:
                    self._receive(self.port)
                self._send_heartbeat(pose)
                if pose is not None:
                    was_sent = self._send_pose(pose)
        except OSError as error:
            self.fault = " ".join((error.strerror or str(error)).split())
            self._open_at = self._monotonic() + _REOPEN_S
            self.close()
        if was_sent:
            self.sent += 1
        elif pose:
            self.dropped += 1
            self._dropped_s = self._monotonic()

    def close(self) -> None:
        """Close the port, if it is open."""
        port = self.port
        if port:
            self.port = None
            with suppress(OSError):
                port.close()

    def _open(self) -> None:
        self.port = open_port(self._address)
        self._decoder = Decoder()
        self._unsent = b""
        self._written_s = self._monotonic()
        self._heartbeat_at = self._written_s

    def _receive(self, port: Port) -> None:
        try:
            messages = self._decoder.read(port.read())
        except BlockingIOError:
            return
        for message in messages:
            if isinstance(message, Heartbeat):
                self.autopilot_id = message.system_id
                self._autopilot_heartbeat_s = self._monotonic()
                continue
            now_ns = self._clock.now_ns()
            if now_ns > 0:  # With 0, the answer would be a request.
                self._write(self._encoder.time_answer(message, now_ns))

    def _send_heartbeat(self, pose: QueuedOdometry | None) -> None:
        now = self._monotonic()
        if pose:
            self._pose_s = now
        if now < self._heartbeat_at:
            return
        has_begun = math.isfinite(self._pose_s)
        is_streaming = now < self._pose_s + _STREAMING_S
        was_sent = self._write(self._encoder.heartbeat(has_begun, is_streaming))
        if was_sent:
            self._heartbeat_at = now + _HEARTBEAT_S

    def _send_pose(self, pose: QueuedOdometry) -> bool:
        if pose.jumps != self._jumps:
            self._jumps = pose.jumps
            self.resets.increment()
        if self._monotonic() > pose.made_s + _MAX_WAIT_S:
            return False
        packet = self._encoder.odometry(pose.odometry, pose.t_ns, self.resets.value, pose.quality)
        return self._write(packet)

    def _write(self, packet: bytes) -> bool:
        """Send a packet. Return whether the port has taken it, or at least its beginning."""
        if self._unsent:
            return False
        count = self._write_bytes(packet)
        if count:
            self._unsent = packet[count:]
        return bool(count)

    def _flush(self) -> None:
        if self._unsent:
            count = self._write_bytes(self._unsent)
            self._unsent = self._unsent[count:]

    def _write_bytes(self, data: bytes) -> int:
        """Return how many bytes the port takes. Raise OSError once it has stalled for too long."""
        assert self.port is not None
        try:
            count = self.port.write(data)
        except BlockingIOError:
            count = 0
        if count:
            self._written_s = self._monotonic()
        elif self._monotonic() > self._written_s + _STALL_S:
            raise OSError("it takes no more data")
        return count
