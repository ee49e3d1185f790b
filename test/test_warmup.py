"""The warm-up must cover every kernel, since compiling one in flight delays poses by seconds."""

import subprocess
import sys
from pathlib import Path

import numba

from mcvo.checks import Inspector
from mcvo.config import Config
from mcvo.pipeline import Pipeline
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.scenario import Faults, Gnss, Outage


def compiled():
    """Return the name and signature of every kernel that is loaded."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("mcvo.")]
    return {
        f"{kernel.__module__}.{kernel.__name__}{signature}"
        for module in modules
        for kernel in vars(module).values()
        if isinstance(kernel, numba.core.dispatcher.Dispatcher)
        for signature in kernel.signatures
    }


def fly():
    """Run a flight. Print the number of kernels after the warm-up, and those loaded later."""
    faults = Faults(airframe=True, dropped=0.1, blind=(Outage(start=2.5, duration=0.3),))
    flight = Flight(Scenario(duration=3.6, gnss=Gnss(), faults=faults, yaw_rate_deg=90))
    measurements = list(flight)
    pipeline = Pipeline(flight.rig)
    inspector = Inspector(flight.rig, Config())
    pipeline.callbacks.append(inspector.add_tracks)
    ready = compiled()
    for measurement in measurements:
        inspector.add(measurement)
        pipeline.add(measurement)
    print(len(ready), *compiled() - ready, sep="\n")


def test_a_flight_needs_no_kernel_that_the_warm_up_left_out():
    command = [sys.executable, "-c", "from test_warmup import fly; fly()"]
    done = subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    ready, *late = done.stdout.splitlines()
    assert int(ready) > 30
    assert not late
