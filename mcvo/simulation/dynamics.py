"""How the body moves: a smooth path, gusts, and the attitude that a multirotor needs for both."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from mcvo.core.arrays import Floats
from mcvo.geometry.rays import unit
from mcvo.simulation.rigs import drone_from_body_rotation
from mcvo.simulation.scenario import PathName, Scenario

GRAVITY = np.array([0.0, 0.0, -9.81])
"""The acceleration of gravity in the map frame (ENU), in m/s^2."""
_STEP_S = 2e-3
"""The step of the central differences in seconds; short beside the fastest gust's period."""
_DRAG = 0.15
"""Deceleration per speed, in 1/s. It tilts the drone forward in steady flight."""
_RUN_UP_S = 3.0
"""Seconds from rest to full speed."""
_HOVER_S = 20.0
"""Seconds that count as a lap of the hover, whose path has no length."""
_CLIMB_S = 5.0
"""Seconds from the ground to the path's height."""
_GROUND_CLEARANCE_M = 0.2
"""The height of the body in metres while it stands on its legs."""

_Course = tuple[Floats, Floats, Floats, Floats]
"""East, north and height above the nominal one in metres, and heading in radians; each (N,)."""


def _ellipse(angle: Floats, east: float, north: float, up: Floats) -> _Course:
    heading = np.arctan2(north * np.sin(angle), east * np.cos(angle))
    return east * np.sin(angle), -north * np.cos(angle), up, heading


def _lap(angle: Floats) -> _Course:
    return _ellipse(angle, 23.5, 15.9, 0.4 * np.sin(2 * angle))


def _indoor_loops(angle: Floats) -> _Course:
    return _ellipse(angle, 2.75, 2.0, 1.3 * np.sin(angle / 12) ** 2)


def _eight(angle: Floats) -> _Course:
    heading = np.arctan2(28 * np.cos(2 * angle), 24 * np.cos(angle))
    return 24 * np.sin(angle), 14 * np.sin(2 * angle), 2.5 * np.sin(3 * angle), heading


def _out_and_back(angle: Floats) -> _Course:
    heading = np.pi / 2 * (1 - np.tanh(4 * np.sin(angle)))
    return -20 * np.cos(angle), -14 - 0.5 * np.sin(angle), 0.3 * np.sin(angle), heading


def _hover(angle: Floats) -> _Course:
    return _lap(np.zeros_like(angle))


@dataclass(frozen=True)
class _Path:
    """A course as a function of an angle that grows by 2 pi a lap, and how it is usually flown."""

    course: Callable[[Floats], _Course]
    speed: float
    height: float = 6.0
    laps: float = 1.0
    rocking_deg: float = 0.0
    """Deliberate roll and pitch, as flown for a calibration."""

    @property
    def length(self) -> float:
        points = np.array(self.course(np.linspace(0, 2 * np.pi, 2000))[:3])
        return float(np.linalg.norm(np.diff(points), axis=0).sum())


_PATHS: dict[PathName, _Path] = {
    "lap": _Path(_lap, speed=4.0),
    "eight": _Path(_eight, speed=1.82, rocking_deg=15.0),
    "out-and-back": _Path(_out_and_back, speed=3.0),
    "hover": _Path(_hover, speed=1.0),
    "indoor-loops": _Path(_indoor_loops, speed=1.0, height=1.0, laps=3.0),
}


@dataclass(frozen=True)
class _Waves:
    """Three smooth random signals, each a sum of sines."""

    amplitudes: Floats
    rates: Floats
    phases: Floats

    @classmethod
    def draw(cls, rng: np.random.Generator, amplitude_at_hz: dict[float, float]) -> "_Waves":
        shape = (3, len(amplitude_at_hz))
        rates = 2 * np.pi * np.array(list(amplitude_at_hz)) * rng.uniform(0.8, 1.2, shape)
        return cls(np.array(list(amplitude_at_hz.values())), rates, rng.uniform(0, 7, shape))

    def __call__(self, t: Floats) -> Floats:
        return np.asarray(np.sin(t[:, None, None] * self.rates + self.phases) @ self.amplitudes)


class FlightDynamics:
    """`T_map_body` as a smooth function of the seconds `t` (N,) since the start."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._R_drone_body = drone_from_body_rotation(scenario.rig)
        path = _PATHS[scenario.path]
        self._path = path
        self._lap_time = path.length / (scenario.speed or path.speed) or _HOVER_S
        take_off_s = scenario.take_off + _CLIMB_S / 2 if scenario.take_off else 0.0
        self._rest = scenario.rest + take_off_s
        delay = self._rest + _RUN_UP_S / 2 if self._rest else 0.0
        self.duration = scenario.duration or delay + (scenario.laps or path.laps) * self._lap_time
        rng = np.random.default_rng([scenario.seed, 1])
        self._drift = _Waves.draw(rng, {0.11: 0.04, 0.3: 0.015, 0.7: 0.003})
        self._shake_deg = _Waves.draw(rng, {0.2: 0.8, 0.8: 0.4, 2.1: 0.15})
        self._rocking = _Waves.draw(rng, {0.17: np.radians(path.rocking_deg)})

    def poses(self, t: Floats) -> Floats:
        """Return `T_map_body` (N, 4, 4).

        The drone's z axis lies along the thrust, but for gusts and rocking.
        """
        position, velocity, acceleration = self._kinematics(t)
        up = unit(acceleration + _DRAG * velocity - GRAVITY)
        heading = self._heading(t)
        left = unit(np.cross(up, np.column_stack([np.cos(heading), np.sin(heading), 0 * t])))
        sway = np.radians(self._scenario.wobble * self._shake_deg(t)) + self._rocking(t)
        sway *= self._climb_share(t)
        T = np.tile(np.eye(4), (len(t), 1, 1))
        T[:, :3, :3] = np.stack([np.cross(left, up), left, up], axis=-1)
        T[:, :3, :3] @= Rotation.from_rotvec(sway).as_matrix() @ self._R_drone_body
        T[:, :3, 3] = position
        return T

    def inertial(self, t: Floats) -> tuple[Floats, Floats]:
        """Return the body-frame angular rate (rad/s) and specific force (m/s^2), each (N, 3)."""
        before, now, after = (
            Rotation.from_matrix(self.poses(t + step)[:, :3, :3]) for step in (-_STEP_S, 0, _STEP_S)
        )
        rate = (before.inv() * after).as_rotvec() / (2 * _STEP_S)
        return rate, now.inv().apply(self._kinematics(t)[2] - GRAVITY)

    def _kinematics(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the position, velocity and acceleration in the map frame, each (N, 3)."""
        before, now, after = (self._position(t + step) for step in (-_STEP_S, 0, _STEP_S))
        return now, (after - before) / (2 * _STEP_S), (before - 2 * now + after) / _STEP_S**2

    def _position(self, t: Floats) -> Floats:
        scenario = self._scenario
        east, north, up, _ = self._course(t)
        nominal = np.column_stack([east, north, up + (scenario.height or self._path.height)])
        in_flight = nominal + scenario.offset + scenario.wobble * self._drift(t)
        if not scenario.take_off:
            return np.asarray(in_flight)
        below = (nominal + scenario.offset) * (1, 1, 0) + (0, 0, _GROUND_CLEARANCE_M)
        return np.asarray(below + self._climb_share(t) * (in_flight - below))

    def _climb_share(self, t: Floats) -> Floats:
        """Return the share (N, 1) of the climb that is done, which rises smoothly from 0 to 1."""
        if not self._scenario.take_off:
            return np.ones((len(t), 1))
        s = np.clip((t[:, None] - self._scenario.take_off) / _CLIMB_S, 0, 1)
        return np.asarray(s**4 * (35 - 84 * s + 70 * s**2 - 20 * s**3))

    def _heading(self, t: Floats) -> Floats:
        if self._scenario.keep_heading or self._scenario.yaw_rate_deg:
            return np.asarray(np.radians(self._scenario.yaw_rate_deg) * self._time_under_way(t))
        return self._course(t)[3]

    def _course(self, t: Floats) -> _Course:
        return self._path.course(2 * np.pi * self._time_under_way(t) / self._lap_time)

    def _time_under_way(self, t: Floats) -> Floats:
        """Integrate a speed factor that rises smoothly from 0 to 1 after the rest; in seconds."""
        if not self._rest:
            return t
        x = (t - self._rest) / _RUN_UP_S
        s = np.clip(x, 0, 1)
        return np.asarray(
            _RUN_UP_S * (s**5 * (7 - 14 * s + 10 * s**2 - 2.5 * s**3) + (x - 1).clip(0))
        )
