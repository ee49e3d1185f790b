"""Serial, UDP and TCP ports that never block once they are open, and raise OSError when they fail.

pymavlink's own ports block on a full serial line, and hide a failure from their caller.
"""

import os
import socket
import struct
from contextlib import ExitStack, suppress
from typing import Protocol

from mcvo.autopilot.address import Address, NetworkAddress, SerialAddress

_READ_BYTES = 4096
"""The most bytes per read; room for many MAVLink packets."""
_MAX_DATAGRAMS = 32
"""The most datagrams per read, so that a flood of input cannot hold up sending."""
_CONNECT_S = 1.0
"""The timeout of a TCP connection attempt in seconds, for which the thread is blocked."""
_MAX_QUEUED_BYTES = 256
"""The bytes of about one pose. More in the driver's queue would only make the next one late."""
_MAX_PEERS = 4
"""The most addresses that a listening UDP port sends to, which bounds the cost of a pose."""


class Port(Protocol):
    """An open connection."""

    def fileno(self) -> int:
        """Return the file descriptor to wait on before `read`."""

    def read(self) -> bytes:
        """Return the bytes that have arrived. Call it once `fileno` is readable."""

    def write(self, data: bytes) -> int:
        """Send what can go at once, and return how many bytes that is."""

    def close(self) -> None:
        """Close, without waiting for what is unsent."""


def open_port(address: Address) -> Port:
    """Open a port. Only looking up a host and connecting to it can block."""
    if isinstance(address, SerialAddress):
        return _SerialPort(address)
    kind = socket.SOCK_STREAM if address.is_tcp else socket.SOCK_DGRAM
    with ExitStack() as on_failure:
        sock = on_failure.enter_context(socket.socket(socket.AF_INET, kind))
        port = _TcpPort(sock, address) if address.is_tcp else _UdpPort(sock, address)
        on_failure.pop_all()
    return port


class _SerialPort:
    def __init__(self, address: SerialAddress) -> None:
        import termios

        import serial

        try:
            self._serial = serial.Serial(address.device, address.baud, timeout=0, exclusive=True)
        except (ValueError, termios.error) as error:  # The device refuses the baud rate.
            raise OSError(str(error)) from None
        self._flush_errors = OSError, termios.error

    def fileno(self) -> int:
        return int(self._serial.fileno())

    def read(self) -> bytes:
        data = os.read(self.fileno(), _READ_BYTES)
        if data:
            return data
        raise OSError("the device is gone, or another program reads it")

    def write(self, data: bytes) -> int:
        if self._serial.out_waiting > _MAX_QUEUED_BYTES:
            return 0
        return os.write(self.fileno(), data)

    def close(self) -> None:
        with suppress(*self._flush_errors):
            self._serial.reset_output_buffer()
        self._serial.close()


class _UdpPort:
    """A UDP port. If it listens, it sends to the last few addresses that it has received from."""

    def __init__(self, sock: socket.socket, address: NetworkAddress) -> None:
        self._socket = sock
        self._listens = address.listens
        self._peers: list[tuple[str, int]] = []
        if address.listens:
            sock.bind((address.host, address.port))
        else:
            self._peers.append((socket.gethostbyname(address.host), address.port))
        sock.setblocking(False)

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self) -> bytes:
        datagrams = []
        with suppress(BlockingIOError):
            for _ in range(_MAX_DATAGRAMS):
                data, peer = self._socket.recvfrom(_READ_BYTES)
                datagrams.append(data)
                if self._listens:
                    others = [other for other in self._peers if other != peer]
                    self._peers = [peer, *others][:_MAX_PEERS]
        return b"".join(datagrams)

    def write(self, data: bytes) -> int:
        for peer in self._peers:
            self._socket.sendto(data, peer)
        return len(data)

    def close(self) -> None:
        self._socket.close()


class _TcpPort:
    """A TCP port. If it listens, it serves the first client, and discards writes until then."""

    def __init__(self, sock: socket.socket, address: NetworkAddress) -> None:
        self._socket = sock
        self._is_connected = False
        if address.listens:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.bind((address.host, address.port))
            sock.listen(1)
            sock.setblocking(False)
        else:
            sock.settimeout(_CONNECT_S)
            sock.connect((address.host, address.port))
            self._use(sock)

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self) -> bytes:
        if not self._is_connected:
            connection = self._socket.accept()[0]
            self._socket.close()
            self._use(connection)
            return b""
        data = self._socket.recv(_READ_BYTES)
        if data:
            return data
        raise OSError("the other side has closed the connection")

    def write(self, data: bytes) -> int:
        return self._socket.send(data) if self._is_connected else len(data)

    def close(self) -> None:
        self._socket.close()

    def _use(self, connection: socket.socket) -> None:
        """Adopt a connection. Its queue is small and discarded on closing, so few poses lag."""
        self._socket = connection
        self._is_connected = True
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
