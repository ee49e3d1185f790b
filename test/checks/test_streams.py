"""Stamps, sizes and exposure."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcvo.checks import inspect
from mcvo.checks.streams import StreamChecks
from mcvo.checks.timing import check_cameras, check_imu
from mcvo.measurements import Frame
from mcvo.simulation import reference_rig

STAMPS = 1_700_000_000 * 10**9 + np.arange(100) * 50_000_000
"""Nanoseconds. The regular stamps of 100 images at 20 Hz."""
RNG = np.random.default_rng(0)
TEXTURE = RNG.integers(20, 200, (480, 752), np.uint8)


def problems(findings):
    return {(f.check, f.where): f.text for f in findings if f.is_problem}


def jittered(t_ns, ms):
    return np.sort(t_ns + np.random.default_rng(1).normal(0, ms * 1e6, len(t_ns)).astype(int))


@pytest.mark.parametrize(
    ("stamps", "check", "words"),
    [
        (STAMPS[::2], "Rate", "10.0 Hz, but cam0 runs at 20.0 Hz"),
        (STAMPS[:40], "Rate", "3.0 s less than cam0"),
        (STAMPS[:0], "Rate", "no image arrived"),
        (np.delete(STAMPS, np.s_[5::10]), "Drops", "10 of 100 images are missing"),
        (jittered(STAMPS, 3.5), "Jitter", "jitter by"),
        (STAMPS - 10**12, "Offset", "ms from those of cam0"),
    ],
)
def test_a_fault_of_timing_is_named_with_its_camera(stamps, check, words):
    found = problems(check_cameras({"cam0": STAMPS, "cam1": stamps, "cam2": STAMPS}))
    assert list(found) == [(check, "cam1")]
    assert words in found[check, "cam1"]


@pytest.mark.parametrize(
    ("stamps", "check", "words"),
    [
        (STAMPS + 12_000_000, "Offset", "+12.0 ms from those of cam0"),
        (STAMPS[0] + np.arange(75) * 66_666_667, "Rate", "15.0 Hz, where cam0 runs at 20.0 Hz"),
    ],
)
def test_a_camera_without_a_trigger_gets_a_note(stamps, check, words):
    findings = list(check_cameras({"cam0": STAMPS, "cam1": stamps}))
    assert not problems(findings)
    assert words in {(f.check, f.where): f.text for f in findings}[check, "cam1"]


def test_a_lost_image_and_a_little_jitter_are_no_problem():
    assert not problems(check_cameras({"a": jittered(STAMPS, 0.5), "b": np.delete(STAMPS, 7)}))


def test_an_imu_that_is_slow_stamped_in_bursts_or_on_another_clock_is_reported():
    steady = STAMPS[0] + np.arange(1000) * 5_000_000
    bursts = steady[::4].repeat(4) + np.tile(np.arange(4) * 1000, 250)
    assert not problems(check_imu(steady, STAMPS))
    assert "too slow" in problems(check_imu(steady[::10], STAMPS))["Rate", "IMU"]
    assert list(problems(check_imu(bursts, STAMPS))) == [("Jitter", "IMU")]
    assert "+3600.0 s" in problems(check_imu(steady + 3600 * 10**9, STAMPS))["Offset", "IMU"]


@given(
    st.lists(
        st.lists(st.integers(0, 2**62) | st.integers(0, 10**9), unique=True), min_size=1, max_size=3
    )
)
def test_any_stamps_give_findings_with_finite_figures(cameras):
    stamps = {f"cam{c}": np.array(sorted(t_ns), np.int64) for c, t_ns in enumerate(cameras)}
    findings = list(check_cameras(stamps))
    assert {finding.where for finding in findings} == set(stamps)
    assert not any("nan" in finding.text for finding in findings)


@pytest.mark.parametrize(
    ("image", "check", "words"),
    [
        (TEXTURE[::2, ::2], "Image size", "376 x 240, but calibrated as 752 x 480; if they were"),
        (TEXTURE.T, "Image size", "width, then height"),
        (TEXTURE[:, :640], "Image size", "in this mode"),
        (TEXTURE // 16, "Exposure", "too dark"),
        (np.minimum(TEXTURE * 6.0, 255).astype(np.uint8), "Exposure", "saturated"),
        (120 + TEXTURE // 32, "Exposure", "no contrast"),
    ],
)
def test_a_fault_of_the_images_is_named_with_its_camera(image, check, words):
    frames = [Frame(int(STAMPS[0]), 0, TEXTURE), Frame(int(STAMPS[0]), 1, image)]
    found = problems(inspect(frames, reference_rig(2)))
    assert [key for key in found if key[0] != "Stereo"] == [(check, "cam1")]
    assert words in found[check, "cam1"]


def test_the_rig_files_time_shift_corrects_an_offset():
    rig = reference_rig(2)
    cameras = rig.cameras[0], replace(rig.cameras[1], time_shift_ns=-12_000_000)
    streams = StreamChecks(replace(rig, cameras=cameras))
    for t_ns in STAMPS.tolist():
        streams.add(Frame(t_ns, 0, TEXTURE))
        streams.add(Frame(t_ns + 12_000_000, 1, TEXTURE))
    assert not problems(streams.findings())
