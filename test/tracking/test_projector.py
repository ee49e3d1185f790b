"""The projector filter, on simulated dots and on real images without any."""

from dataclasses import replace
from functools import cache

import pytest
from flights import rmse, run
from mistakes import opening

from benchmarks.inertial import PAIR
from mcvo.measurements import Frame
from mcvo.simulation import Flight, Scenario
from mcvo.simulation.scenario import Faults
from mcvo.tracking.projector import PROJECTOR_WARNING, ProjectorFilter

ROOM = Scenario(rig=PAIR, path="indoor-loops", duration=4, rate=15)


@cache
def frames():
    return list(Flight(ROOM).frames())


@pytest.mark.parametrize("every", [1, 2])
def test_dots_are_filtered_out_and_reported_without_an_imu_warning(every):
    flight = Flight(ROOM.but(faults=Faults(projector=0.7)))
    unlit = {(f.t_ns, f.camera): f.image for i, f in enumerate(frames()) if i // 2 % every}

    def with_emitter_pattern(measurement):
        if not isinstance(measurement, Frame):
            return measurement
        image = unlit.get((measurement.t_ns, measurement.camera), measurement.image)
        return replace(measurement, image=image)

    measurements = map(with_emitter_pattern, flight.replay(frames()))
    result = run(PAIR, measurements)[1]
    assert result.warnings == (PROJECTOR_WARNING,)
    assert rmse(flight, result.online) < 0.03


@pytest.mark.parametrize(
    "name", ["kitti-05", "euroc-mh01", "euroc-v101-still", "euroc-v101-sparse"]
)
def test_real_images_without_dots_are_not_filtered(shared, name):
    projector = ProjectorFilter()
    for frame in opening(shared / "data" / name, 104)[1]:
        if frame.camera == 0:
            projector.inspect(frame.image)
            assert projector.filtered(frame.image) is frame.image
