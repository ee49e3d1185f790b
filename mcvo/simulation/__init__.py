"""Rendered flights with exact truth.

A `Flight` streams its measurements in order of arrival. Flights that differ only in `faults`,
`imu`, `gnss`, `stale` or a shorter `duration` can share one rendering, which takes 14 MB a second
to keep: pass the list of one flight's `frames()` to another's `replay`.
"""

from mcvo.simulation.flight import Flight
from mcvo.simulation.rigs import reference_rig
from mcvo.simulation.scenario import Booms, Faults, Gnss, Imu, Knock, Outage, Scenario, StaleFile

__all__ = [
    "Booms",
    "Faults",
    "Flight",
    "Gnss",
    "Imu",
    "Knock",
    "Outage",
    "Scenario",
    "StaleFile",
    "reference_rig",
]
