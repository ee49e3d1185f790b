"""Only devices, UDP and TCP are opened, and any other URL gets one line."""

import sys

import pytest

from mcvo.autopilot.address import NetworkAddress, SerialAddress, checked_address
from mcvo.errors import InputError


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("udpout:127.0.0.1:14550", NetworkAddress(False, False, "127.0.0.1", 14550)),
        ("udp:localhost:1", NetworkAddress(False, True, "localhost", 1)),
        ("udpin:localhost:1", NetworkAddress(False, True, "localhost", 1)),
        ("tcp:localhost:5760", NetworkAddress(True, False, "localhost", 5760)),
        ("tcpin:localhost:5760", NetworkAddress(True, True, "localhost", 5760)),
        ("/dev/unplugged,921600", SerialAddress("/dev/unplugged", 921600)),
        ("/dev/by-path/usb-0:1:1.0", SerialAddress("/dev/by-path/usb-0:1:1.0", 115200)),
    ],
)
def test_urls_mean_what_they_do_in_pymavlink(url, address):
    assert checked_address(url) == address


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("flight.tlog", "no serial device"),
        (sys.executable, "no serial device"),
        ("/dev", "no serial device"),
        ("/dev/../missing.elf", "no serial device"),
        ("udp://127.0.0.1:14550", "udpout:"),
        ("udpout:127.0.0.1", "HOST:PORT"),
        ("udpout:127.0.0.1:70000", "no port"),
        ("udpout:127..1:14550", "no valid host"),
        ("/dev/unplugged:921600", "write a comma"),
        ("/dev/unplugged,fast", "DEVICE,BAUD"),
        ("/dev/unplugged,9600", "too slow"),
    ],
)
def test_any_other_is_named(url, cause):
    with pytest.raises(InputError) as raised:
        checked_address(url)
    assert str(raised.value).startswith(f"ros.mavlink: {url!r} ")
    assert cause in str(raised.value)


@pytest.mark.parametrize(("module", "package"), [("pymavlink",) * 2, ("serial", "pyserial")])
def test_a_missing_package_is_named(module, package, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {package}$"):
        checked_address("/dev/unplugged")
