"""Lens calibration: every model on exact corners, rendered targets, and real ones."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from calibration import boards

from benchmarks.calibration_lenses import BOARD, by_mcvo, by_opencv, held_out
from benchmarks.calibration_papers import error
from mcvo.calibration.lenses.calibrate import TargetViews, calibrate_lenses, connected_groups
from mcvo.calibration.lenses.initial_guess import MODELS, converted
from mcvo.calibration.targets.detection import find_corners
from mcvo.calibration.targets.patterns import AprilGrid, Chessboard, Corners, parse_target
from mcvo.errors import InputError
from mcvo.formats.recordings import read_frames
from mcvo.geometry.poses import exp, nearest_rotation
from mcvo.measurements import Frame
from mcvo.rig import Camera
from mcvo.rig.models import KannalaBrandt, Pinhole

CHESS = Chessboard(8, 6, 0.05, 0.05)
TAGS = AprilGrid(4, 3, 0.1, 0.3)
FISHEYE = Camera("cam0", KannalaBrandt(165, 166, 325, 316, (-0.02, 0.001, 0, 0)), 640, 640)
FISHEYE = replace(FISHEYE, field_of_view=np.radians(220))
NARROW = Camera("cam0", Pinhole(900, 905, 330, 235, (-0.3, 0.1, 0.001, -0.002)), 640, 480)


def target_views_of(camera, poses, rng):
    views = {k: boards.corners(camera, CHESS, T, rng) for k, T in enumerate(poses)}
    return TargetViews(camera, {k: view for k, view in views.items() if len(view) > 20})


def lens_error(lens, camera):
    """Return the RMS error over the image in pixels, allowing for a rotation of the camera."""
    rays = camera.sample_rays
    pixels = camera.lens.pixels_of(rays)
    found, valid = lens.unproject(pixels)
    R = nearest_rotation(found[valid].T @ rays[valid])
    return np.sqrt(np.mean(np.sum((lens.pixels_of(rays @ R.T) - pixels) ** 2, axis=1)))


@pytest.mark.parametrize(
    "model", ["kannala-brandt", "chebyshev", "double-sphere", "eucm", "unified"]
)
def test_a_lens_of_220_degrees_needs_no_guess(model):
    rng = np.random.default_rng(0)
    camera = replace(FISHEYE, lens=converted(FISHEYE.lens, MODELS[model], FISHEYE.sample_rays))
    target_views = target_views_of(camera, boards.board_poses(CHESS, 30, 100, rng), rng)
    result = calibrate_lenses([target_views], CHESS, MODELS[model])
    assert result.solution.problem.observations.rays[:, 2].min() < -0.3
    assert lens_error(result.rig.cameras[0].lens, camera) < 0.3
    assert not result.notes


@pytest.mark.parametrize("model", ["pinhole", "fov"])
def test_a_narrow_lens_needs_no_guess(model):
    rng = np.random.default_rng(0)
    target_views = target_views_of(
        NARROW, boards.board_poses(CHESS, 20, 18, rng, distance=1.0), rng
    )
    lens = calibrate_lenses([target_views], CHESS, MODELS[model]).rig.cameras[0].lens
    assert lens_error(lens, NARROW) < (0.3 if model == "pinhole" else 3)


def test_a_pair_is_placed_although_the_board_is_numbered_from_either_end():
    rng = np.random.default_rng(1)
    T = exp([0.02, -0.3, 0.01, 0.15, 0, 0])
    poses = boards.board_poses(CHESS, 15, 60, rng)
    first, second = (
        target_views_of(c, poses, rng) for c in (FISHEYE, replace(FISHEYE, T_body_cam=T))
    )
    for key in list(second.corners)[::3]:
        second.corners[key] = Corners(47 - second.corners[key].marks, second.corners[key].pixels)
    result = calibrate_lenses([first, second], CHESS, MODELS["kannala-brandt"])
    assert np.all(np.array(error(result.rig.T_body_cams[1], T)) < (0.1, 0.5))
    apart = TargetViews(FISHEYE, {key + 99: view for key, view in first.corners.items()})
    assert connected_groups([first, apart, second]) == [[0, 2], [1]]


@pytest.mark.parametrize("target", [CHESS, TAGS])
def test_rendered_targets_are_found_past_90_degrees(target):
    poses = boards.board_poses(target, 14, 88, np.random.default_rng(2))
    images = [each for image in boards.images(FISHEYE, target, poses) for each in (image, image)]
    detections = find_corners(
        (Frame(k * 10**8, 0, image) for k, image in enumerate(images)), target
    )[0]
    assert 12 <= len(detections.corners) <= 14
    result = calibrate_lenses(
        [TargetViews(FISHEYE, detections.corners)], target, MODELS["kannala-brandt"]
    )
    # OpenCV 4 reads tags out to 95 degrees off axis, and OpenCV 5 past 98.
    reach = -0.05 if target is TAGS and cv2.__version__.startswith("4.") else -0.15
    assert result.solution.problem.observations.rays[:, 2].min() < reach
    assert lens_error(result.rig.cameras[0].lens, FISHEYE) < 0.5


def test_real_fisheye_images_fit_no_worse_than_with_opencv(shared):
    detections = find_corners(read_frames(shared / "data/fisheye-chessboard", ["cam0"]), BOARD)[0]
    views = list(detections.corners.values())
    ours = held_out(views, lambda some: by_mcvo(some, detections.size, "kannala-brandt"))
    assert ours <= held_out(views, lambda some: by_opencv(some, detections.size))


def test_a_target_is_named_in_words_or_by_kalibrs_file(tmp_path):
    file = tmp_path / "april.yaml"
    file.write_text(
        "target_type: 'aprilgrid'\ntagCols: 4\ntagRows: 3\ntagSize: 0.1\ntagSpacing: 0.3"
    )
    assert parse_target(str(file)) == parse_target("AprilGrid:4x3:.1") == TAGS
    assert parse_target("chessboard:8x6:0.05") == CHESS


@pytest.mark.parametrize(
    ("text", "message"),
    [("charuco:5x5:0.1", "expected chessboard"), ("chessboard:9x6:25", "in metres")],
)
def test_a_bad_target_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_target(text)
