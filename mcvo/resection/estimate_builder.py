"""Turn resection's state in the chain frame into the estimates that are published."""

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import inverse, skew
from mcvo.inertial.state import POSE, InertialState
from mcvo.messages import SETTLING, Estimate
from mcvo.resection.drift import assumed_tilt, over_a_second
from mcvo.resection.motion_model import MotionModel
from mcvo.resection.reference_frames import ReferenceFrames
from mcvo.result import State

_NOT_LEVEL = "the IMU has not yet shown the vertical" + SETTLING
_LEVELLING_NS = 3 * 10**9
"""An IMU that has stopped before it showed the vertical is awaited for so long."""
_STEP_SIGMAS = 4.0
"""A step of odometry beyond so many of its standard deviations counts as a reset."""
_NOTED_SETS = 50
"""An event stays among the doubts for so many frame sets, so that diagnostics show it."""
_LEAST_COVARIANCE = 1e-12 * np.eye(6)


class EstimateBuilder:
    """Holds the odom and map frames, the count of resets, and the latest estimate."""

    def __init__(self, motion: MotionModel, expects_imu: bool) -> None:
        self._motion = motion
        self._expects_imu = expects_imu
        self.frames = ReferenceFrames(np.eye(4), np.eye(4))
        self.resets = 0
        self._covered_steps = 0
        """The levellings that were steps, but no resets."""
        self.stamp_shift_ns = 0
        """From a frame set's stamp to that of its estimate."""
        self.latest: Estimate | None = None
        """Of the last frame set."""
        self._own_doubts: tuple[str, ...] = ()
        """Those of its doubts that explain its state."""
        self.tracking_warnings: tuple[str, ...] = ()
        self._events: list[str] = []
        self._note = ""
        self._noted_sets = 0

    def add_event(self, event: str) -> None:
        """Tell of something that has happened, and that changes no state."""
        self._note = event
        self._noted_sets = _NOTED_SETS
        self._events.append(event)

    def take_events(self) -> list[str]:
        """Those noted since the last call."""
        events = self._events
        self._events = []
        return events

    def shift_stamps(self, shift_ns: int) -> None:
        """Change `stamp_shift_ns`."""
        seconds = (shift_ns - self.stamp_shift_ns) / 1e9
        self.stamp_shift_ns = shift_ns
        if seconds:
            self.frames.shift_stamps(self._motion.T, seconds * self._motion.twist[3:])

    def update_gravity(self) -> None:
        """Take the vertical from the inertial state, unless a better one is known."""
        navigator = self._motion.filter
        state = navigator.state
        if state and (navigator.is_initialized or not (self.frames.is_level or navigator.fault)):
            self.frames.set_gravity(state.T, state.gravity, state.tilt_sigma)

    def level(self, stamp_ns: int) -> float:
        """`ReferenceFrames.level` at a frame set that becomes a keyframe."""
        turn = self.frames.level(self._motion.T, stamp_ns + self.stamp_shift_ns)
        if self.latest and turn**2 > _STEP_SIGMAS**2 * self.latest.odom_covariance[:3, :3].trace():
            self.resets += 1
        elif turn:
            self._covered_steps += 1
        return turn

    def located(self, stamp_ns: int, covariance: Floats, doubts: list[str]) -> Estimate:
        """`estimate` for a pose from vision: `tracking`, unless there is a doubt."""
        navigator = self._motion.filter
        is_young = self._motion.t_ns - navigator.since_ns < _LEVELLING_NS
        is_awaited = not navigator.monitor.fault and (is_young or not navigator.fault)
        if navigator.state and is_awaited and not self.frames.is_level:
            doubts = [*doubts, _NOT_LEVEL]
        state = State.DEGRADED if doubts else State.TRACKING
        return self.estimate(stamp_ns, covariance, state, *doubts)

    def estimate(self, stamp_ns: int, covariance: Floats, state: State, *doubts: str) -> Estimate:
        """Of the last frame set, whose pose has `covariance` relative to the keyframe."""
        inertial = self._motion.filter.initialized_state
        T = inertial.T if inertial else self._motion.T
        self._noted_sets = max(self._noted_sets - 1, 0)
        self._own_doubts = doubts
        before = self.latest
        is_reset = before is None or before.resets != self.resets or state is State.LOST
        self.frames.drift.end_frame_set(self._motion.t_ns, is_reset)
        self.latest = self._estimate(stamp_ns, T, covariance, None, state, doubts)
        return self.latest

    def extrapolated(
        self, stamp_ns: int, inertial: InertialState, judged: tuple[State, str] | None
    ) -> Estimate:
        """Of a state that the IMU has carried past the last frame set.

        Unless it is `judged` otherwise, it has that set's state.
        """
        assert self.latest is not None
        state, doubts = (judged[0], judged[1:]) if judged else (self.latest.state, self._own_doubts)
        covariance = self.latest.keyframe_covariance + inertial.covariance[POSE, POSE]
        return self._estimate(stamp_ns, inertial.T, covariance, inertial, state, doubts)

    def _estimate(
        self,
        stamp_ns: int,
        T: Pose,
        covariance: Floats,
        later: InertialState | None,
        state: State,
        doubts: tuple[str, ...],
    ) -> Estimate:
        frames = self.frames
        navigator = self._motion.filter
        twist, twist_covariance = self._motion.uncertain_twist(later)
        odom_covariance, map_covariance = frames.covariances(T, covariance + _LEAST_COVARIANCE)
        odom_covariance += frames.scale_covariance(T) + frames.unslewed_covariance(T)
        attitude_covariance = assumed_tilt(frames.T_odom_chain @ T, odom_covariance)
        if self._expects_imu:
            of_frame = frames.tilt_covariance(T, frames.T_odom_chain)
            of_frame += frames.rotation_covariance(T)
            odom_covariance += of_frame
            if frames.has_gravity:
                attitude_covariance = of_frame[:3, :3]
            across = skew(twist[3:]) * frames.rotation_sigma
            twist_covariance[3:, 3:] += across @ across.T
            if not (frames.is_level or frames.georeferenced):
                map_covariance += frames.tilt_covariance(T, frames.T_map_chain)
        local_covariance = frames.drift.covariance(T) + covariance + _LEAST_COVARIANCE
        local_covariance += over_a_second(attitude_covariance, twist[3:])
        if navigator.is_initialized:
            # The pose is that of the exposure, whose time on the IMU's clock is uncertain.
            timing = navigator.monitor.vision.offset_sigma**2 * np.outer(twist, twist)
            odom_covariance += timing
            map_covariance += timing
            local_covariance += timing
        doubts += self.tracking_warnings + frames.warnings
        if navigator.fault:
            doubts += (f"vision carries on without the IMU: {navigator.fault}",)
        if self._noted_sets:
            doubts += (self._note,)
        return Estimate(
            t_ns=stamp_ns + self.stamp_shift_ns,
            state=state,
            T_odom_body=frames.T_odom_chain @ T,
            odom_covariance=odom_covariance,
            T_map_body=frames.T_map_chain @ T,
            map_covariance=map_covariance,
            twist=twist,
            twist_covariance=twist_covariance,
            keyframe_ns=frames.keyframe_ns,
            T_keyframe_body=inverse(frames.T_keyframe) @ T,
            keyframe_covariance=covariance,
            georeferenced=frames.georeferenced,
            imu_trusted=navigator.is_initialized and not navigator.fault,
            resets=self.resets,
            doubts=doubts,
            local_covariance=local_covariance,
            jumps=self.resets + self._covered_steps,
        )
