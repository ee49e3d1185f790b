"""The autopilot's end of a MAVLink connection, by pymavlink's own parser.

    with udp_peer() as peer:
        ...  # mcvo live --mavlink peer.url
        peer.until(lambda: len(peer.odometry) > 100)
        trajectory = peer.trajectory()

With `--sim-time` its stamps are those of the flight. Otherwise they are the present time.
"""

import os
import select
import socket
import threading
import time
import tty
from contextlib import contextmanager, suppress

import numpy as np
from pymavlink.dialects.v20 import common as mavlink
from scipy.spatial.transform import Rotation

from mcvo.geometry.poses import pose
from mcvo.geometry.trajectory import Trajectory

TIMEOUT_S = 60
"""Seconds. Only a failing test waits this long."""
_FLIP = np.diag([1.0, -1.0, -1.0, 1.0])


class Peer:
    """Keeps all messages that come, on a thread of its own. It sends only when told to."""

    def __init__(self, url, fileno, read, write):
        self.url = url
        self.messages = []
        self.write = write
        self._fileno = fileno
        self._read = read
        self._codec = mavlink.MAVLink(self, srcSystem=1, srcComponent=1)
        self._codec.robust_parsing = True
        self._is_closing = False
        self._thread = threading.Thread(target=self._listen, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._is_closing = True
        self._thread.join()

    def of_type(self, name):
        """Return the messages of a type so far. Bytes that are no packet have the type BAD_DATA."""
        return [message for message in list(self.messages) if message.get_type() == name]

    @property
    def odometry(self):
        return self.of_type("ODOMETRY")

    @property
    def heartbeats(self):
        return self.of_type("HEARTBEAT")

    def trajectory(self, messages=None):
        """Return the poses of ODOMETRY messages, by default all, in ROS's axes."""
        messages = self.odometry if messages is None else messages
        rotations = Rotation.from_quat([np.roll(m.q, -1) for m in messages]).as_matrix()
        poses = [pose(R, (m.x, m.y, m.z)) for R, m in zip(rotations, messages, strict=True)]
        return Trajectory.of([1000 * m.time_usec for m in messages], _FLIP @ poses @ _FLIP)

    def until(self, condition):
        return until(condition)

    def send_heartbeat(self):
        self._codec.heartbeat_send(
            mavlink.MAV_TYPE_QUADROTOR, mavlink.MAV_AUTOPILOT_PX4, 0, 0, mavlink.MAV_STATE_STANDBY
        )

    def ask_time(self):
        """Return the other side's time in nanoseconds, by TIMESYNC."""
        ts1 = time.monotonic_ns()
        self._codec.timesync_send(0, ts1)
        return until(lambda: [m for m in self.of_type("TIMESYNC") if m.ts1 == ts1])[0].tc1

    def _listen(self):
        while not self._is_closing:
            if select.select([self._fileno], [], [], 0.02)[0]:
                with suppress(ConnectionError):
                    self.messages += self._codec.parse_buffer(self._read()) or []


def until(condition):
    """Wait for a true outcome, and return it."""
    deadline = time.monotonic() + TIMEOUT_S
    while True:
        outcome = condition()
        if outcome:
            return outcome
        assert time.monotonic() < deadline
        time.sleep(0.002)


@contextmanager
def udp_peer():
    """Yield a peer on a free port of 127.0.0.1. It can send once it has received something."""
    senders = []

    def read():
        data, sender = sock.recvfrom(65536)
        senders[:] = [sender]
        return data

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**20)
        sock.bind(("127.0.0.1", 0))
        url = f"udpout:127.0.0.1:{sock.getsockname()[1]}"
        with Peer(url, sock.fileno(), read, lambda data: sock.sendto(data, senders[0])) as peer:
            yield peer


def socket_peer(connected):
    """Return a peer on a connected socket."""
    return Peer("", connected.fileno(), lambda: connected.recv(65536), connected.send)


@contextmanager
def terminal(path):
    """Link a pseudo-terminal to `path`, and yield a peer on it that reads once entered."""
    master, slave = os.openpty()
    tty.setraw(slave)
    path.unlink(missing_ok=True)
    path.symlink_to(os.ttyname(slave))
    try:
        yield Peer(
            f"{path},921600", master, lambda: os.read(master, 65536), lambda d: os.write(master, d)
        )
    finally:
        path.unlink()
        os.close(slave)
        os.close(master)


@contextmanager
def serial_peer(path):
    """Yield a peer that is reading a pseudo-terminal at `path`."""
    with terminal(path) as peer, peer:
        yield peer
