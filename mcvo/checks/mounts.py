"""Whether cameras that share no view agree on the rig's motion, as they do if rightly placed."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcvo.checks.calibration_monitor import CalibrationMonitor
from mcvo.checks.findings import Finding, FindingFactory, pair_name
from mcvo.checks.steps import FrameStep
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import adjoint, angle, distance, exp, log, nearest_rotation, pose, skew
from mcvo.rig import Rig

_MIN_STEPS = 8
_MAX_TURN_DEG = 1.5
_MAX_SHIFT_M = 0.1
_MAX_SCALE_ERROR = 0.1
_SIGMAS = 5.0
_PRIOR_SIGMAS = np.repeat([1.0, 0.5], 3)
_STILL = "not checked: the rig moves too little"
_CURE = "check the transforms between them, or run `mcvo calibrate rig`"


def best_pair(steps: Sequence[FrameStep]) -> int | None:
    """The first of the pairs that measured most steps."""
    counts = np.bincount([pair for step in steps for pair in step.motions])
    return int(np.argmax(counts >= 0.9 * counts.max())) if len(counts) else None


def check_mounts(rig: Rig, steps: Sequence[FrameStep], moving: bool) -> Iterator[Finding]:
    """Compare every other pair, and every camera without a partner, with the best pair."""
    reference = best_pair(steps) or 0
    names = [pair_name(rig, pair.first, pair.second) for pair in rig.pairs]
    for index, name in enumerate(names):
        if index != reference:
            subject = FindingFactory("Mount", name)
            both = [step for step in steps if {index, reference} <= step.motions.keys()]
            if not moving or len(both) < _MIN_STEPS:
                yield subject.note(
                    "not checked: it needs sound stereo tracks" if moving else _STILL
                )
            else:
                yield _pair(subject, names[reference], *_twists(both, reference, index))
    paired = {camera for pair in rig.pairs for camera in (pair.first, pair.second)}
    for index, camera in enumerate(rig.cameras if names else ()):
        if index not in paired:
            subject = FindingFactory("Mount", camera.name)
            evidence = CalibrationMonitor(rig, index)
            for step in steps:
                if motion := step.motions.get(reference):
                    evidence.add_step(step.before.tracks, step.now.tracks, motion.T)
            yield _single(subject, names[reference], evidence) if moving else subject.note(_STILL)


def _twists(steps: Sequence[FrameStep], first: int, second: int) -> tuple[Floats, Floats, Floats]:
    """The twists (N, 6) of two pairs, and the standard deviations (N, 6) of their difference."""
    a, b = ([step.motions[pair] for step in steps] for pair in (first, second))
    variances = [
        np.diag(one.covariance + other.covariance) for one, other in zip(a, b, strict=True)
    ]
    return np.array([log(m.T) for m in a]), np.array([log(m.T) for m in b]), np.sqrt(variances)


def _pair(subject: FindingFactory, reference: str, a: Floats, b: Floats, sigmas: Floats) -> Finding:
    lengths = np.linalg.norm(a[:, 3:], axis=1), np.linalg.norm(b[:, 3:], axis=1)
    clear = lengths[0] > 10 * np.linalg.norm(sigmas[:, 3:], axis=1)
    X, information = _hand_eye(a, b, sigmas)
    covariance = np.linalg.inv(information)
    xi = log(X)
    turned, shifted = (
        xi[part] @ np.linalg.solve(covariance[part, part], xi[part]) > _SIGMAS**2
        for part in (slice(0, 3), slice(3, 6))
    )
    degrees = np.degrees(angle(X))
    if turned and degrees > _MAX_TURN_DEG:
        return subject.problem(
            f"by its motion it is turned {degrees:.1f} degrees against {reference} from where the "
            f"calibration has it; {_CURE}"
        )
    turns_little = np.linalg.norm(a[:, :3], axis=1) < 0.1 * lengths[0]
    if (straight := clear & turns_little).sum() >= _MIN_STEPS:
        ratio = np.median(lengths[1][straight] / lengths[0][straight])
        if abs(np.log(ratio)) > _MAX_SCALE_ERROR:
            return subject.problem(
                f"it travels {ratio:.2f} times as far as {reference}; check both baselines"
            )
    if shifted and distance(X) > _MAX_SHIFT_M:
        return subject.problem(
            f"by its motion it sits {distance(X):.2f} m from where the calibration has it against "
            f"{reference}; {_CURE}"
        )
    if np.degrees(np.sqrt(np.linalg.eigvalsh(covariance[:3, :3])[1])) > _MAX_TURN_DEG:
        return subject.note(_STILL)
    return subject.ok(f"moves as {reference} does")


def _hand_eye(a: Floats, b: Floats, sigmas: Floats) -> tuple[Pose, Floats]:
    """The X, near the identity where the motion leaves it open, for which s b = Ad(X) a.

    The factor s on the translations absorbs an error of stereo scale.
    Returns X and its information.
    """
    spreads = np.linalg.norm(sigmas.reshape(-1, 2, 3), axis=2).reshape(-1, 1)
    start = nearest_rotation(
        (b.reshape(-1, 3) / spreads).T @ (a.reshape(-1, 3) / spreads) + np.eye(3)
    )
    X = pose(start)
    prior = np.diag(np.append(_PRIOR_SIGMAS, 0.3) ** -2.0)
    along = b * [0, 0, 0, 1, 1, 1]
    scale = 0.0
    for _ in range(8):
        moved = a @ adjoint(X).T
        residuals = (b + scale * along - moved) / sigmas
        J = np.array([_bracket(twist) for twist in moved])
        J = np.concatenate([J, along[..., None]], axis=2) / sigmas[..., None]
        misses = np.linalg.norm(residuals, axis=1)
        noise = max(float(np.median(misses)) / 2.3, 1.0)
        weights = 1 / (noise**2 + (misses / 4) ** 2)
        normal = np.einsum("n,nki,nkj->ij", weights, J, J) + prior
        gradient = np.einsum("n,nki,nk->i", weights, J, residuals)
        step = -np.linalg.solve(normal, gradient + prior @ np.append(log(X), scale))
        X = exp(step[:6]) @ X
        scale = scale + step[6]
    return X, np.linalg.inv(np.linalg.inv(normal)[:6, :6])


def _bracket(twist: Floats) -> Floats:
    """ad(twist), which is minus the derivative of Ad(exp(xi)) twist by xi."""
    turn = skew(twist[:3])
    step = skew(twist[3:])
    return np.block([[turn, np.zeros((3, 3))], [step, turn]])


def _single(subject: FindingFactory, reference: str, evidence: CalibrationMonitor) -> Finding:
    if not evidence.is_enough:
        return subject.note("not checked: too few tracks")
    turned = evidence.is_explained and np.linalg.norm(evidence.turn_deg) > _MAX_TURN_DEG
    if turned or evidence.is_inconsistent:
        return subject.problem(
            f"its tracks miss the motion of {reference} by {evidence.error_px:.1f} px; {_CURE}"
        )
    return subject.ok(f"its tracks follow the motion of {reference} to {evidence.error_px:.2f} px")
