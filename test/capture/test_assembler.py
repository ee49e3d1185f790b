"""Grouping images into frame sets, with jitter, drops, lag and outlier stamps."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcvo.capture import Assembler
from mcvo.config import CaptureConfig
from mcvo.errors import InputError
from mcvo.measurements import Frame
from mcvo.rig import Rig
from mcvo.simulation import reference_rig

MS = 1_000_000
"""Nanoseconds per millisecond."""
START = 1_700_000_000_000 * MS
"""The first stamp, a Unix time in nanoseconds."""
RIG = Rig(tuple(replace(camera, width=2, height=1) for camera in reference_rig().cameras))
ALL = [0, 1, 2, 3]


def frame(camera, exposure, period_ms=100, jitter_ms=0):
    """Return a frame whose two pixels hold its camera and its exposure number."""
    t_ns = START + round((exposure * period_ms + jitter_ms) * MS)
    return Frame(t_ns, camera, np.array([[camera, exposure % 256]], np.uint8))


def contents(frame_set):
    """Return a set's exposure and cameras. Check that it has one exposure, in the right slots."""
    found = {c: image[0] for c, image in enumerate(frame_set.images) if image is not None}
    assert all(camera == pixels[0] for camera, pixels in found.items())
    (exposure,) = {pixels[1] for pixels in found.values()}
    return exposure, list(found)


def feed(assembler, frames):
    return [frame_set for one in frames for frame_set in assembler.add(one)]


def expose(assembler, exposure, cameras=ALL):
    return [contents(s) for s in feed(assembler, [frame(c, exposure) for c in cameras])]


@pytest.fixture
def assembler():
    return Assembler(RIG, CaptureConfig())


@given(st.lists(st.permutations(ALL), min_size=1, max_size=8), st.randoms(use_true_random=False))
def test_a_complete_set_is_released_at_its_last_image_with_the_first_cameras_stamp(orders, random):
    assembler = Assembler(RIG, CaptureConfig())
    for exposure, order in enumerate(orders):
        frames = [frame(c, exposure, jitter_ms=random.uniform(-9, 9)) for c in order]
        assert not feed(assembler, frames[:-1])
        (ready,) = assembler.add(frames[-1])
        assert contents(ready) == (exposure, ALL)
        assert ready.t_ns == frames[order.index(0)].t_ns


@given(st.lists(st.lists(st.sampled_from(ALL), unique=True), max_size=20))
@settings(max_examples=200)
def test_missing_images_give_partial_sets_and_never_a_stall(exposures):
    assembler = Assembler(RIG, CaptureConfig())
    released = []
    for exposure, cameras in enumerate(exposures):
        released += expose(assembler, exposure, cameras)
        if cameras:
            overdue = [e for e in range(exposure - 1) if exposures[e]]
            assert set(overdue) <= {e for e, _ in released}
    released += map(contents, assembler.flush())
    assert [e for e, _ in released] == [e for e, cameras in enumerate(exposures) if cameras]
    for camera, counts in enumerate(assembler.counts):
        assert counts.missing == sum(camera not in cameras for _, cameras in released)
        assert counts.late <= len(exposures) // 4  # At most the one with which it came back.


@given(st.lists(st.integers(0, 190), min_size=4, max_size=4), st.sampled_from([10, 50, 100]))
def test_a_camera_that_lags_within_the_timeout_loses_nothing(lags_ms, period_ms):
    assembler = Assembler(RIG, CaptureConfig(tolerance_ms=4, patience_ms=200))
    arrivals = sorted((e * period_ms + lags_ms[c], c, e) for e in range(30) for c in ALL)
    sets = feed(assembler, [frame(c, e, period_ms) for _, c, e in arrivals])
    assert [contents(s) for s in sets] == [(e, ALL) for e in range(30)]


@given(st.lists(st.tuples(st.sampled_from(ALL), st.integers(-50, 400)), max_size=80))
@settings(max_examples=200)
def test_for_any_input_stamps_increase_and_every_image_is_accounted_for(arrivals):
    assembler = Assembler(RIG, CaptureConfig())
    sets = feed(assembler, [frame(camera, t_ms, 1) for camera, t_ms in arrivals])
    sets += assembler.flush()
    assert np.all(np.diff([s.t_ns for s in sets]) > 0)
    for camera, counts in enumerate(assembler.counts):
        delivered = sum(s.images[camera] is not None for s in sets)
        assert counts.received == delivered + counts.late == [c for c, _ in arrivals].count(camera)


def test_a_dead_camera_delays_nothing_and_is_waited_for_again_once_it_sends(assembler):
    for exposure in range(6):
        expose(assembler, exposure, [0, 1, 2])
    assert expose(assembler, 6, [0, 1, 2]) == [(6, [0, 1, 2])]
    expose(assembler, 7)
    assert expose(assembler, 8) == [(8, ALL)]


def test_a_camera_that_lags_past_the_timeout_costs_the_others_no_set(assembler):
    released = []
    for exposure in range(10, 30):
        released += expose(assembler, exposure, [0, 1, 2])
        released += expose(assembler, exposure - 10, [3])
    assert [e for e, cameras in released if cameras == [0, 1, 2]][:18] == list(range(10, 28))


def test_a_repeated_image_is_counted_and_dropped(assembler):
    assert expose(assembler, 0, [0, 0, 1, 2, 3, 3]) == [(0, ALL)]
    assert [counts.late for counts in assembler.counts] == [1, 0, 0, 1]


def test_fast_cameras_keep_their_exposures_apart(assembler):
    sets = feed(assembler, [frame(c, e, period_ms=8) for e in range(20) for c in ALL])
    assert [contents(s) for s in sets] == [(e, ALL) for e in range(20)]


def test_one_outlier_stamp_does_not_end_the_stream(assembler):
    expose(assembler, 0)
    assembler.add(frame(2, 1, jitter_ms=3_600_000))
    released = [s for exposure in range(1, 10) for s in expose(assembler, exposure)]
    assert released[-5:] == [(e, ALL) for e in range(5, 10)]


def test_sets_are_stamped_on_the_imus_clock():
    cameras = [replace(RIG.cameras[0], time_shift_ns=shift * MS) for shift in (30, -40)]
    assembler = Assembler(Rig(tuple(cameras)), CaptureConfig())
    (ready,) = feed(assembler, [frame(0, 0, jitter_ms=-30), frame(1, 0, jitter_ms=40)])
    assert (ready.t_ns, contents(ready)) == (START, (0, [0, 1]))


def test_an_image_of_the_wrong_size_is_reported_with_its_camera(assembler):
    with pytest.raises(InputError, match=r"cam1 delivers 4 x 3 images .* for 2 x 1"):
        assembler.add(Frame(START, 1, np.zeros((3, 4), np.uint8)))


def test_a_camera_that_loses_its_trigger_is_grouped_by_its_phase(assembler):
    frames = [
        frame(camera, exposure, jitter_ms=40 if camera == 3 and exposure >= 20 else 0)
        for exposure in range(40)
        for camera in ALL
    ]
    sets = feed(assembler, frames)
    assert [contents(one) for one in sets[:20]] == [(e, ALL) for e in range(20)]
    assert [contents(one) for one in sets[-10:]] == [(e, ALL) for e in range(30, 40)]
    assert sets[-1].delays_ns == (0, 0, 0, 40 * MS)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 99), min_size=3, max_size=3), st.sampled_from([100, 101, 97]))
def test_free_running_cameras_make_one_set_a_period_with_their_true_delays(phases, period_ms):
    frames = [frame(0, exposure) for exposure in range(60)]
    for camera, phase in enumerate(phases, start=1):
        frames += [frame(camera, exposure, period_ms, phase) for exposure in range(60)]
    sets = feed(Assembler(RIG, CaptureConfig()), sorted(frames, key=lambda one: one.t_ns))
    stamps = {tuple(one.image[0]): one.t_ns for one in frames}
    assert 55 <= len(sets) <= 64
    assert np.all(np.diff([one.t_ns for one in sets]) > 0)
    used = 0
    for one in sets:
        for image, delay_ns in zip(one.images, one.delays_ns or [0] * 4, strict=True):
            if image is not None:
                used += 1
                assert one.t_ns + delay_ns == stamps[tuple(image[0])]
    assert used > 0.9 * len(frames)
