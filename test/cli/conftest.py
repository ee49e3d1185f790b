import subprocess
import sys
from dataclasses import dataclass

import pytest

from mcvo.cli.main import main
from mcvo.formats.recordings.writers import write_euroc
from mcvo.formats.trajectories import write_trajectory
from mcvo.simulation import Flight, Scenario, reference_rig


@dataclass
class Outcome:
    """A command's exit status, stdout and stderr."""

    status: int
    out: str
    err: str


@pytest.fixture
def mcvo(monkeypatch, capsys, tmp_path):
    """Return a function that runs the command in this process, from an empty folder."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["mcvo", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Outcome(stopped.value.code, *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    return call


@pytest.fixture(scope="session")
def flight():
    """1.2 s of a fisheye pair with an IMU."""
    return Flight(Scenario(duration=1.2, rig=reference_rig(2)))


@pytest.fixture(scope="session")
def flown(flight):
    """The flight's measurements."""
    return list(flight)


@pytest.fixture(scope="session")
def recording(flight, flown, tmp_path_factory):
    """The flight as a EuRoC folder, with camchain.yaml and truth.tum."""
    folder = tmp_path_factory.mktemp("recordings") / "flight"
    write_euroc(folder, flight.rig, flown)
    write_trajectory(folder / "truth.tum", flight.truth)
    return folder


@pytest.fixture(scope="session")
def reference(recording, tmp_path_factory):
    """The output folder of a run on the recording, made in a process of its own."""
    out = tmp_path_factory.mktemp("reference")
    subprocess.run([sys.executable, "-m", "mcvo", "run", recording, "--out", out], check=True)
    return out
