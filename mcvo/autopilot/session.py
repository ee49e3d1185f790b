"""The MAVLink conversation, one step at a time: open, answer, send, and notice what fails."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from mcvo.autopilot.address import Address
from mcvo.autopilot.clock import LinkClock
from mcvo.autopilot.mount import BaseOdometry
from mcvo.autopilot.packets import Decoder, Encoder, Heartbeat
from mcvo.autopilot.ports import Port, open_port
from mcvo.autopilot.reset_counter import ResetCounter

_HEARTBEAT_S = 1.0
_REOPEN_S = 1.0
_STALL_S = 2.0
"""A port that takes no byte for so long is opened anew."""
_MAX_WAIT_S = 0.1
"""A pose that has waited for longer is of no use."""
_STREAMING_S = 0.5
_RECENT_S = 3.0


@dataclass(frozen=True)
class QueuedOdometry:
    """A pose for the autopilot."""

    odometry: BaseOdometry
    t_ns: int
    """On the link's clock."""
    jumps: int
    quality: int
    made_s: float
    """On the monotonic clock."""


class MavlinkSession:
    """Drops what the port cannot take at once. One thread calls it; any may read its state."""

    def __init__(
        self,
        address: Address,
        system_id: int,
        clock: LinkClock,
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
        self._heard_s = -math.inf

    @property
    def is_heard(self) -> bool:
        """Whether an autopilot's heartbeat has come lately."""
        return self._monotonic() < self._heard_s + _RECENT_S

    @property
    def is_dropping(self) -> bool:
        """Whether a pose has been dropped lately."""
        return self._monotonic() < self._dropped_s + _RECENT_S

    def step(self, pose: QueuedOdometry | None, is_readable: bool) -> None:
        """Do what is due. `is_readable` says that the port has input."""
        was_sent = False
        try:
            if self.port is None and self._monotonic() >= self._open_at:
                self._open()
            if self.port:
                self._flush()
                if is_readable:
                    self._receive(self.port)
                self._send_heartbeat(pose)
                was_sent = pose is not None and self._send_pose(pose)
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
        if port := self.port:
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
                self._heard_s = self._monotonic()
            elif (now_ns := self._clock.now_ns()) > 0:  # With 0, the answer would be a request.
                self._write(self._encoder.time_answer(message, now_ns))

    def _send_heartbeat(self, pose: QueuedOdometry | None) -> None:
        now = self._monotonic()
        if pose:
            self._pose_s = now
        if now < self._heartbeat_at:
            return
        has_begun = math.isfinite(self._pose_s)
        if self._write(self._encoder.heartbeat(has_begun, now < self._pose_s + _STREAMING_S)):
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
        """Whether the port has taken the packet, or at least its beginning."""
        count = 0 if self._unsent else self._put(packet)
        if count:
            self._unsent = packet[count:]
        return bool(count)

    def _flush(self) -> None:
        if self._unsent:
            self._unsent = self._unsent[self._put(self._unsent) :]

    def _put(self, data: bytes) -> int:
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
