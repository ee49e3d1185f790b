import pytest

from mcvo.simulation import Flight, Scenario


@pytest.fixture(scope="session")
def lap():
    """The rig and the measurements of 2.4 s of the rendered lap: two fisheye pairs and an IMU."""
    flight = Flight(Scenario(duration=2.4))
    return flight.rig, list(flight)
