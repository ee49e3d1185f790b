"""ODOMETRY's `reset_counter`, kept in a file so that a respawned process goes on counting."""

import os
import random
import tempfile
from contextlib import suppress
from pathlib import Path
from zlib import crc32


def counter_file(name: str) -> Path:
    """Return the counter's file for a vehicle, in the user's folder that a reboot clears."""
    folder = os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir()
    return Path(folder, f"mcvo-resets-{os.getuid()}-{crc32(name.encode()):08x}")


class ResetCounter:
    """A counter of one byte.

    Without a stored value it starts at random, as the autopilot may remember an older one.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self.value = random.randrange(256)
        self.fault = ""
        """Why the value could not be stored."""
        with suppress(OSError, IndexError), open(path, "rb", opener=_own_file) as file:
            self.value = file.read(1)[0]

    def increment(self) -> None:
        """Count a pose jump, and store the new value before it is sent."""
        self.value = (self.value + 1) % 256
        try:
            with open(self._path, "r+b", opener=_own_file) as file:
                file.write(bytes([self.value]))
        except OSError as error:
            self.fault = f"cannot write {self._path}: {error.strerror}"
        else:
            self.fault = ""


def _own_file(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
