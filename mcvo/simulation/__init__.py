"""Rendered flights with exact truth."""

from mcvo.simulation.flight import Flight
from mcvo.simulation.rigs import reference_rig
from mcvo.simulation.scenario import Faults, Gnss, Imu, Knock, Outage, Scenario

__all__ = ["Faults", "Flight", "Gnss", "Imu", "Knock", "Outage", "Scenario", "reference_rig"]
