"""Only devices, UDP and TCP are opened, and any other URL gets one line."""

import sys

import pytest

from mcvo.autopilot.address import NetworkAddress, SerialAddress, parse_address
from mcvo.errors import InputError


@pytest.mark.parametrize(
    ("url", "address"),
    [
        (
            "udpout:127.0.0.1:14550",
            NetworkAddress(is_tcp=False, listens=False, host="127.0.0.1", port=14550),
        ),
        ("udp:localhost:1", NetworkAddress(is_tcp=False, listens=True, host="localhost", port=1)),
        ("udpin:localhost:1", NetworkAddress(is_tcp=False, listens=True, host="localhost", port=1)),
        (
            "tcp:localhost:5760",
            NetworkAddress(is_tcp=True, listens=False, host="localhost", port=5760),
        ),
        (
            "tcpin:localhost:5760",
            NetworkAddress(is_tcp=True, listens=True, host="localhost", port=5760),
        ),
        ("/dev/unplugged,921600", SerialAddress("/dev/unplugged", 921600)),
        ("/dev/by-path/usb-0:1:1.0", SerialAddress("/dev/by-path/usb-0:1:1.0", 115200)),
    ],
)
def test_urls_mean_what_they_do_in_pymavlink(url, address):
    assert parse_address(url) == address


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
def test_an_invalid_url_is_reported_with_its_cause(url, cause):
    with pytest.raises(InputError) as raised:
        parse_address(url)
    assert str(raised.value).startswith(f"ros.mavlink: {url!r} ")
    assert cause in str(raised.value)


@pytest.mark.parametrize(("module", "package"), [("pymavlink",) * 2, ("serial", "pyserial")])
def test_a_missing_package_is_named(module, package, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {package}$"):
        parse_address("/dev/unplugged")
