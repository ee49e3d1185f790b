"""The autopilot's address: those of pymavlink's URLs that name a serial device, UDP or TCP."""

import os
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from mcvo.errors import InputError

_NETWORK = re.compile(r"(udpout|udpin|udp|tcpin|tcp):([\w.-]+):([0-9]{1,5})", re.ASCII)
_SERIAL = re.compile(r"(/[^,\0]+)(?:,([0-9]{1,8}))?")
_DEFAULT_BAUD = 115200
"""Bits per second if the URL gives none, as in pymavlink."""
_MIN_BAUD = 19200
"""Bits per second. A slower line carries too few poses for PX4 or ArduPilot."""
_FORMS = "give DEVICE,BAUD as in /dev/ttyACM0,921600, or udpout:, udpin:, tcp: or tcpin:HOST:PORT"
_ODOMETRY_BITS = 245 * 10
"""The bits of one ODOMETRY message on a serial line, with the start and stop bits."""
_LINE_SHARE = 0.85
"""The share of the line's capacity for odometry. The rest is for HEARTBEAT and TIMESYNC."""


@dataclass(frozen=True)
class SerialAddress:
    """A serial device, which need not be plugged in yet."""

    device: str
    baud: int

    @property
    def max_rate_hz(self) -> float:
        """The most poses per second that the line carries."""
        return _LINE_SHARE * self.baud / _ODOMETRY_BITS


@dataclass(frozen=True)
class NetworkAddress:
    """The autopilot's host and port, or with `listens` our own."""

    is_tcp: bool
    listens: bool
    host: str
    port: int


Address = SerialAddress | NetworkAddress


def parse_address(url: str) -> Address:
    """Parse a URL. Raise InputError if it is malformed, or a package that it needs is missing."""
    address = _network(url) or _serial(url)
    _require("pymavlink", "pymavlink")
    if isinstance(address, SerialAddress):
        _require("serial", "pyserial")
    return address


def _network(url: str) -> NetworkAddress | None:
    match = _NETWORK.fullmatch(url)
    if match is None:
        return None
    scheme, host, port = match.groups()
    if not 0 < int(port) < 2**16:
        raise _malformed(url, "has no port from 1 to 65535")
    if not all(0 < len(label) < 64 for label in host.split(".")):
        raise _malformed(url, "has no valid host")
    return NetworkAddress(
        is_tcp=scheme.startswith("tcp"),
        listens=scheme in ("udpin", "udp", "tcpin"),
        host=host,
        port=int(port),
    )


def _serial(url: str) -> SerialAddress:
    match = _SERIAL.fullmatch(url)
    if match is None or not _may_be_a_device(match[1]):
        raise _malformed(url, f"is no serial device, UDP or TCP address; {_FORMS}")
    if re.search(r":[0-9]{4,}$", match[1]) and not _is_device(match[1]):
        raise _malformed(url, "has a colon before its baud rate, as for MAVROS; write a comma")
    baud = int(match[2] or _DEFAULT_BAUD)
    if baud < _MIN_BAUD:
        raise _malformed(url, f"is too slow for odometry; use {_DEFAULT_BAUD} baud or more")
    return SerialAddress(match[1], baud)


def _may_be_a_device(path: str) -> bool:
    is_unplugged = os.path.normpath(path).startswith("/dev/") and not os.access(path, os.F_OK)
    return is_unplugged or _is_device(path)


def _is_device(path: str) -> bool:
    return os.access(path, os.F_OK) and Path(path).is_char_device()


def _malformed(url: str, problem: str) -> InputError:
    return InputError(f"ros.mavlink: {url!r} {problem}")


def _require(module: str, package: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"ros.mavlink needs the package {package}; run: pip install {package}")
