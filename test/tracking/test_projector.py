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
def test_dots_are_filtered_out_and_named_and_the_imu_is_not_blamed(every):
    flown = Flight(ROOM.but(faults=Faults(projector=0.7)))
    unlit = {(f.t_ns, f.camera): f.image for i, f in enumerate(frames()) if i // 2 % every}
    measurements = (
        replace(m, image=unlit.get((m.t_ns, m.camera), m.image)) if isinstance(m, Frame) else m
        for m in flown.replay(frames())
    )
    result = run(PAIR, measurements)[1]
    assert result.warnings == (PROJECTOR_WARNING,)
    assert rmse(flown, result.online) < 0.03


@pytest.mark.parametrize(
    "name", ["kitti-05", "euroc-mh01", "euroc-v101-still", "euroc-v101-sparse"]
)
def test_real_images_without_dots_are_left_alone(shared, name):
    projector = ProjectorFilter()
    for frame in opening(shared / "data" / name, 104)[1]:
        if frame.camera == 0:
            projector.inspect(frame.image)
            assert projector.filtered(frame.image) is frame.image
