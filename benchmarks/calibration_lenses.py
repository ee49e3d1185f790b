"""Lens calibration on real fisheye images, against cv2.fisheye on the same corners.

    python -m benchmarks.calibration_lenses ../shared/data/fisheye-chessboard

Each third of the images is held out in turn. A held-out image gets its best pose under each lens.
"""

import sys
from pathlib import Path

import cv2
import numpy as np
from scipy.optimize import least_squares

from mcvo.calibration.lenses.calibrate import TargetViews, calibrate_lenses
from mcvo.calibration.lenses.initial_guess import MODELS, target_pose
from mcvo.calibration.targets.detection import find_corners
from mcvo.calibration.targets.patterns import Chessboard
from mcvo.formats.recordings import read_frames
from mcvo.geometry.poses import exp, inverse
from mcvo.geometry.rays import unit
from mcvo.rig import Camera

BOARD = Chessboard(9, 6, 0.02423, 0.02423)
FOLDS = 3
"""The number of parts into which the images are split for cross-validation."""


def by_mcvo(views, size, model):
    target_views = TargetViews(Camera("cam0", MODELS[model], *size), dict(enumerate(views)))
    return calibrate_lenses([target_views], BOARD, MODELS[model]).rig.cameras[0].lens


def by_opencv(views, size):
    """Fit with cv2.fisheye, given a rough focal length, without which it fails on some subsets."""
    names = ("CALIB_RECOMPUTE_EXTRINSIC", "CALIB_FIX_SKEW", "CALIB_USE_INTRINSIC_GUESS")
    flags = sum(getattr(cv2.fisheye, name, None) or getattr(cv2, name) for name in names)
    K = np.array([[size[0] / 4, 0, size[0] / 2], [0, size[0] / 4, size[1] / 2], [0, 0, 1]])
    marks = [BOARD.marks[view.marks][None] for view in views]
    pixels = [view.pixels[None] for view in views]
    _, K, D, *_ = cv2.fisheye.calibrate(marks, pixels, size, K, np.zeros(4), flags=flags)
    return MODELS["kannala-brandt"].with_parameters([*K[[0, 1, 0, 1], [0, 1, 2, 2]], *D.ravel()])


def reprojection_errors(lens, view):
    marks = BOARD.marks[view.marks]
    first = inverse(target_pose(lens.unproject(view.pixels)[0], marks))

    def residuals(xi):
        T = first @ exp(xi)
        return (lens.pixels_of(unit(marks @ T[:3, :3].T + T[:3, 3])) - view.pixels).ravel()

    return np.linalg.norm(least_squares(residuals, np.zeros(6)).fun.reshape(-1, 2), axis=1)


def held_out(views, fit):
    """Return the cross-validated RMS error in pixels of `fit`, a function from views to a lens."""
    errors = []
    for fold in range(FOLDS):
        lens = fit([view for i, view in enumerate(views) if i % FOLDS != fold])
        errors += [reprojection_errors(lens, view) for view in views[fold::FOLDS]]
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def main(folder):
    for index, detections in find_corners(read_frames(folder), BOARD).items():
        views = list(detections.corners.values())
        size = detections.size
        rms = held_out(views, lambda some, size=size: by_opencv(some, size))
        print(f"cam{index}, {len(views)} images\n  {'cv2.fisheye':<16}{rms:.4f} px")
        for model in MODELS:
            rms = held_out(views, lambda some, size=size, model=model: by_mcvo(some, size, model))
            print(f"  {model:<16}{rms:.4f} px")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
