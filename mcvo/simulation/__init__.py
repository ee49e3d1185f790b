"""Rendered flights with exact truth."""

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
