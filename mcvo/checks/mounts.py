"""Checks that cameras which share no view agree on the rig's motion, as correct mounts imply."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcvo.checks.calibration_monitor import CalibrationMonitor
from mcvo.checks.findings import Finding, FindingFactory, pair_name
from mcvo.checks.steps import FrameStep
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import adjoint, angle, distance, exp, log, nearest_rotation, pose, skew
from mcvo.rig import Rig

_MIN_STEPS = 8
"""The fewest steps on which two pairs' motions, or their scales, are compared."""
_MAX_ROTATION_DEG = 1.5
"""Degrees. A larger rotation from the calibration is a problem; a less certain one is unchecked."""
_MAX_SHIFT_M = 0.1
"""Metres. A larger offset from the calibrated position is a problem."""
_MAX_SCALE_ERROR = 0.1
"""The log ratio of two pairs' distances travelled, about 10 %, past which a baseline is wrong."""
_SIGMAS = 5.0
"""The Mahalanobis distance from zero that a rotation or an offset needs to be a problem."""
_PRIOR_SIGMAS = np.repeat([1.0, 0.5], 3)
"""Radians and metres. A weak prior that keeps unobservable parts of a mount's error at zero."""
_STILL = "not checked: the rig moves too little"
_ADVICE = "check the transforms between them, or run `mcvo calibrate rig`"


def best_pair(steps: Sequence[FrameStep]) -> int | None:
    """Return the first pair that measured nearly as many steps as any, or None if none did."""
    counts = np.bincount([pair for step in steps for pair in step.motions])
    return int(np.argmax(counts >= 0.9 * counts.max())) if len(counts) else None


def check_mounts(rig: Rig, steps: Sequence[FrameStep], moving: bool) -> Iterator[Finding]:
    """Compare every other pair, and every camera without a partner, with the best pair."""
    reference = best_pair(steps) or 0
    names = [pair_name(rig, pair.first, pair.second) for pair in rig.pairs]
    for index, name in enumerate(names):
        if index != reference:
            report = FindingFactory("Mount", name)
            common_steps = [step for step in steps if {index, reference} <= step.motions.keys()]
            if not moving:
                yield report.note(_STILL)
            elif len(common_steps) < _MIN_STEPS:
                yield report.note("not checked: it needs valid stereo tracks")
            else:
                a, b, sigmas = _twists(common_steps, reference, index)
                yield _check_pair(report, names[reference], a, b, sigmas=sigmas)
    if not names:
        return
    paired = {camera for pair in rig.pairs for camera in (pair.first, pair.second)}
    for index, camera in enumerate(rig.cameras):
        if index not in paired:
            report = FindingFactory("Mount", camera.name)
            monitor = CalibrationMonitor(rig, index)
            for step in steps:
                motion = step.motions.get(reference)
                if motion:
                    monitor.add_step(step.before.tracks, step.now.tracks, motion.T)
            if moving:
                yield _check_single_camera(report, names[reference], monitor)
            else:
                yield report.note(_STILL)


def _twists(steps: Sequence[FrameStep], first: int, second: int) -> tuple[Floats, Floats, Floats]:
    """Return the twists (N, 6) of two pairs, and the deviations (N, 6) of their difference."""
    a = [step.motions[first] for step in steps]
    b = [step.motions[second] for step in steps]
    variances = [
        np.diag(one.covariance + other.covariance) for one, other in zip(a, b, strict=True)
    ]
    return (
        np.array([log(motion.T) for motion in a]),
        np.array([log(motion.T) for motion in b]),
        np.sqrt(variances),
    )


def _check_pair(
    report: FindingFactory, reference: str, a: Floats, b: Floats, sigmas: Floats
) -> Finding:
    """Check a pair's twists `b` against the reference's `a`: rotation, scale, then position."""
    lengths_a = np.linalg.norm(a[:, 3:], axis=1)
    lengths_b = np.linalg.norm(b[:, 3:], axis=1)
    is_significant = lengths_a > 10 * np.linalg.norm(sigmas[:, 3:], axis=1)
    X, information = _hand_eye(a, b, sigmas)
    covariance = np.linalg.inv(information)
    xi = log(X)
    is_rotated, is_shifted = (
        xi[part] @ np.linalg.solve(covariance[part, part], xi[part]) > _SIGMAS**2
        for part in (slice(0, 3), slice(3, 6))
    )
    degrees = np.degrees(angle(X))
    if is_rotated and degrees > _MAX_ROTATION_DEG:
        return report.problem(
            f"by its motion it is turned {degrees:.1f} degrees against {reference} from where the "
            f"calibration has it; {_ADVICE}"
        )
    rotates_little = np.linalg.norm(a[:, :3], axis=1) < 0.1 * lengths_a
    straight = is_significant & rotates_little
    if straight.sum() >= _MIN_STEPS:
        ratio = np.median(lengths_b[straight] / lengths_a[straight])
        if abs(np.log(ratio)) > _MAX_SCALE_ERROR:
            return report.problem(
                f"it travels {ratio:.2f} times as far as {reference}; check both baselines"
            )
    if is_shifted and distance(X) > _MAX_SHIFT_M:
        return report.problem(
            f"by its motion it sits {distance(X):.2f} m from where the calibration has it against "
            f"{reference}; {_ADVICE}"
        )
    if np.degrees(np.sqrt(np.linalg.eigvalsh(covariance[:3, :3])[1])) > _MAX_ROTATION_DEG:
        return report.note(_STILL)
    return report.ok(f"moves as {reference} does")


def _hand_eye(a: Floats, b: Floats, sigmas: Floats) -> tuple[Pose, Floats]:
    """Return the X for which s b = Ad(X) a, and its information (6, 6).

    X stays near the identity where the motion leaves it unobservable. The factor s on the
    translations absorbs an error of stereo scale.
    """
    spreads = np.linalg.norm(sigmas.reshape(-1, 2, 3), axis=2).reshape(-1, 1)
    start = nearest_rotation(
        (b.reshape(-1, 3) / spreads).T @ (a.reshape(-1, 3) / spreads) + np.eye(3)
    )
    X = pose(start)
    prior = np.diag(np.append(_PRIOR_SIGMAS, 0.3) ** -2.0)
    translations = b * [0, 0, 0, 1, 1, 1]
    scale = 0.0
    for _ in range(8):
        transformed = a @ adjoint(X).T
        residuals = (b + scale * translations - transformed) / sigmas
        J = np.array([_bracket(twist) for twist in transformed])
        J = np.concatenate([J, translations[..., None]], axis=2) / sigmas[..., None]
        errors = np.linalg.norm(residuals, axis=1)
        noise = max(float(np.median(errors)) / 2.3, 1.0)
        weights = 1 / (noise**2 + (errors / 4) ** 2)
        normal = np.einsum("n,nki,nkj->ij", weights, J, J) + prior
        gradient = np.einsum("n,nki,nk->i", weights, J, residuals)
        step = -np.linalg.solve(normal, gradient + prior @ np.append(log(X), scale))
        X = exp(step[:6]) @ X
        scale = scale + step[6]
    return X, np.linalg.inv(np.linalg.inv(normal)[:6, :6])


def _bracket(twist: Floats) -> Floats:
    """Return ad(twist), (6, 6), which is minus the derivative of Ad(exp(xi)) twist by xi."""
    rotation = skew(twist[:3])
    translation = skew(twist[3:])
    return np.block([[rotation, np.zeros((3, 3))], [translation, rotation]])


def _check_single_camera(
    report: FindingFactory, reference: str, monitor: CalibrationMonitor
) -> Finding:
    """Check a camera without a partner by its epipolar errors under the reference's motion."""
    if not monitor.has_enough_steps:
        return report.note("not checked: too few tracks")
    is_rotated = monitor.is_explained and np.linalg.norm(monitor.rotation_deg) > _MAX_ROTATION_DEG
    if is_rotated or monitor.is_inconsistent:
        return report.problem(
            f"its tracks miss the motion of {reference} by {monitor.error_px:.1f} px; {_ADVICE}"
        )
    return report.ok(f"its tracks follow the motion of {reference} to {monitor.error_px:.2f} px")
