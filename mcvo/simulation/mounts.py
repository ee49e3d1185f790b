"""The cameras' true poses on the body, and a stale calibration that differs from them."""

from dataclasses import replace

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.geometry.poses import pose, rotation_exp
from mcvo.geometry.rays import unit
from mcvo.rig import Rig
from mcvo.simulation.scenario import Scenario, StaleFile

_BEND_HZ = (0.05, 0.2)
"""The range of frequencies of a boom's slow bending: periods of 5 to 20 s."""
_BUZZ_HZ = (70.0, 130.0)
"""The rotor frequencies of a small multirotor. Any frame rate aliases them."""
_BUZZ_TONES = 4
"""The number of sines per axis that make up the vibration, so that it is no pure tone."""


class _Flexure:
    """The rotation vectors of N flexible parts: a slow sine and a few fast ones on each axis."""

    def __init__(
        self, rng: np.random.Generator, count: int, bend_deg: float, buzz_deg: float
    ) -> None:
        slow = rng.uniform(*_BEND_HZ, (count, 3, 1))
        fast = rng.uniform(*_BUZZ_HZ, (count, 3, _BUZZ_TONES))
        self._rates = 2 * np.pi * np.concatenate([slow, fast], axis=2)
        self._phases = rng.uniform(0, 2 * np.pi, self._rates.shape)
        tone_deg = buzz_deg * np.sqrt(2 / _BUZZ_TONES)
        self._amplitudes = np.radians([bend_deg, *[tone_deg] * _BUZZ_TONES])

    def __call__(self, t: float) -> Floats:
        """Return the rotation vectors (N, 3) in radians, `t` seconds into the flight."""
        return np.asarray(np.sin(self._rates * t + self._phases) @ self._amplitudes)


class TrueMounts:
    """The cameras' poses on the body over time, with the scenario's knocks and flexible booms."""

    def __init__(self, scenario: Scenario) -> None:
        rig = scenario.rig
        self._rig = rig
        self._knocks = scenario.knocks
        self._flexures = None
        booms = scenario.booms
        if booms:
            rng = np.random.default_rng([scenario.seed, 11])
            self._flexures = (
                _Flexure(rng, len(rig.groups), booms.bend_deg, booms.buzz_deg),
                _Flexure(rng, len(rig.cameras), booms.camera_deg, booms.camera_deg),
            )

    def at(self, t: float) -> Floats:
        """Return `T_body_cam` (C, 4, 4), `t` seconds into the flight."""
        mounts = self._rig.T_body_cams.copy()
        for knock in self._knocks:
            if t < knock.time:
                continue
            T_body_cam = mounts[knock.camera].copy()
            knocked = T_body_cam @ pose(
                rotation_exp(np.radians(knock.rotation_deg)), knock.translation
            )
            group = next(group for group in self._rig.groups if knock.camera in group)
            if knock.whole_boom:
                for partner in group:
                    mounts[partner] = knocked @ np.linalg.solve(T_body_cam, mounts[partner])
            mounts[knock.camera] = knocked
        if self._flexures:
            boom_rotations, camera_rotations = (flexure(t) for flexure in self._flexures)
            for group, rotation in zip(self._rig.groups, boom_rotations, strict=True):
                mounts[list(group)] = pose(rotation_exp(rotation)) @ mounts[list(group)]
            mounts = mounts @ np.array(
                [pose(rotation_exp(rotation)) for rotation in camera_rotations]
            )
        return mounts


def stale_rig(rig: Rig, errors: StaleFile, seed: int) -> Rig:
    """Return the rig with each camera off by the given amounts, in random directions."""
    rng = np.random.default_rng([seed, 12])
    cameras = []
    for camera in rig.cameras:
        rotation = np.radians(errors.rotation_deg) * unit(rng.normal(size=3))
        shift = errors.translation * unit(rng.normal(size=3))
        parameters = camera.lens.parameters
        parameters[:2] *= 1 + errors.focal * rng.choice([-1, 1])
        parameters[2:4] += errors.centre_px * unit(rng.normal(size=2))
        cameras.append(
            replace(
                camera,
                lens=camera.lens.with_parameters(parameters),
                T_body_cam=camera.T_body_cam @ pose(rotation_exp(rotation), shift),
            )
        )
    return replace(rig, cameras=tuple(cameras))
