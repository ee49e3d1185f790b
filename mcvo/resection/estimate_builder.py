"""Convert resection's state in the chain frame to the estimates that are published."""

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import inverse, skew
from mcvo.inertial.state import POSE, InertialState
from mcvo.messages import SETTLING, Estimate
from mcvo.resection.drift import assumed_tilt_covariance, attitude_drift_covariance
from mcvo.resection.motion_model import MotionModel
from mcvo.resection.reference_frames import ReferenceFrames
from mcvo.result import State

_NOT_LEVEL = "the IMU has not yet shown the vertical" + SETTLING
_LEVELLING_NS = 3 * 10**9
"""How long to wait for an IMU that stopped before it gave the vertical, in nanoseconds."""
_STEP_SIGMAS = 4.0
"""A step of odometry beyond so many of its standard deviations counts as a reset."""
_EVENT_FRAME_SETS = 50
"""An event stays among the warnings for this many frame sets, so that diagnostics show it."""
_MIN_COVARIANCE = 1e-12 * np.eye(6)
"""Added to each pose covariance to keep it positive definite, in rad^2 and m^2."""


class EstimateBuilder:
    """Holds the odom and map frames, the count of resets, and the latest estimate."""

    def __init__(self, motion: MotionModel, expects_imu: bool) -> None:
        self._motion = motion
        self._expects_imu = expects_imu
        self.frames = ReferenceFrames(np.eye(4), np.eye(4))
        self.resets = 0
        self._covered_steps = 0
        """How many levellings made odometry step, but within its covariance, so without a reset."""
        self.stamp_shift_ns = 0
        """What is added to a frame set's stamp to give that of its estimate."""
        self.latest: Estimate | None = None
        """The estimate of the last frame set."""
        self._state_warnings: tuple[str, ...] = ()
        """The warnings that explain the state of `latest`."""
        self.tracking_warnings: tuple[str, ...] = ()
        """The tracker's warnings for the last frame set, which are passed on."""
        self._events: list[str] = []
        self._last_event = ""
        self._event_sets_left = 0

    def add_event(self, event: str) -> None:
        """Report an event that does not affect the state."""
        self._last_event = event
        self._event_sets_left = _EVENT_FRAME_SETS
        self._events.append(event)

    def take_events(self) -> list[str]:
        """Return the events that were added since the last call."""
        events = self._events
        self._events = []
        return events

    def shift_stamps(self, shift_ns: int) -> None:
        """Set `stamp_shift_ns`, and account for the distance travelled during its change."""
        seconds = (shift_ns - self.stamp_shift_ns) / 1e9
        self.stamp_shift_ns = shift_ns
        if seconds:
            self.frames.shift_stamps(self._motion.T, seconds * self._motion.twist[3:])

    def update_gravity(self) -> None:
        """Take the vertical from the inertial state, unless a better one is known."""
        inertial_filter = self._motion.filter
        state = inertial_filter.state
        is_best_available = not (self.frames.is_level or inertial_filter.fault)
        if state and (inertial_filter.is_initialized or is_best_available):
            self.frames.set_gravity(state.T, state.gravity, state.tilt_sigma)

    def level(self, stamp_ns: int) -> float:
        """Level the frames at a new keyframe. Return the step of odometry, in radians."""
        step_angle = self.frames.level(self._motion.T, stamp_ns + self.stamp_shift_ns)
        if (
            self.latest
            and step_angle**2 > _STEP_SIGMAS**2 * self.latest.odom_covariance[:3, :3].trace()
        ):
            self.resets += 1
        elif step_angle:
            self._covered_steps += 1
        return step_angle

    def from_vision(self, stamp_ns: int, covariance: Floats, warnings: list[str]) -> Estimate:
        """Build the estimate for a pose from vision: `tracking`, unless there is a warning."""
        inertial_filter = self._motion.filter
        is_young = self._motion.t_ns - inertial_filter.since_ns < _LEVELLING_NS
        is_awaited = not inertial_filter.monitor.fault and (is_young or not inertial_filter.fault)
        if inertial_filter.state and is_awaited and not self.frames.is_level:
            warnings = [*warnings, _NOT_LEVEL]
        state = State.DEGRADED if warnings else State.TRACKING
        return self.build(stamp_ns, covariance, state, *warnings)

    def build(self, stamp_ns: int, covariance: Floats, state: State, *warnings: str) -> Estimate:
        """Build the last frame set's estimate. `covariance` (6, 6) is relative to the keyframe."""
        inertial = self._motion.filter.initialized_state
        T = inertial.T if inertial else self._motion.T
        self._event_sets_left = max(self._event_sets_left - 1, 0)
        self._state_warnings = warnings
        previous = self.latest
        is_reset = previous is None or previous.resets != self.resets or state is State.LOST
        self.frames.drift.end_frame_set(self._motion.t_ns, is_reset)
        self.latest = self._build(
            stamp_ns, T, covariance, propagated=None, state=state, warnings=warnings
        )
        return self.latest

    def from_imu(
        self, stamp_ns: int, inertial: InertialState, status: tuple[State, str] | None
    ) -> Estimate:
        """Build the estimate for an inertial state that was propagated past the last frame set.

        `status` is a state and its warning. With None, those of the last frame set are kept.
        """
        assert self.latest is not None
        state = self.latest.state
        warnings = self._state_warnings
        if status:
            state, warning = status
            warnings = (warning,)
        covariance = self.latest.keyframe_covariance + inertial.covariance[POSE, POSE]
        return self._build(
            stamp_ns, inertial.T, covariance, propagated=inertial, state=state, warnings=warnings
        )

    def _build(
        self,
        stamp_ns: int,
        T: Pose,
        covariance: Floats,
        propagated: InertialState | None,
        state: State,
        warnings: tuple[str, ...],
    ) -> Estimate:
        """Express chain pose T in the odom and map frames, with all terms of its covariances."""
        frames = self.frames
        inertial_filter = self._motion.filter
        twist, twist_covariance = self._motion.twist_with_covariance(propagated)
        odom_covariance, map_covariance = frames.covariances(T, covariance + _MIN_COVARIANCE)
        odom_covariance += frames.scale_covariance(T) + frames.unslewed_covariance(T)
        attitude_covariance = assumed_tilt_covariance(frames.T_odom_chain @ T, odom_covariance)
        if self._expects_imu:
            frame_covariance = frames.tilt_covariance(T, frames.T_odom_chain)
            frame_covariance += frames.rotation_covariance(T)
            odom_covariance += frame_covariance
            if frames.has_gravity:
                attitude_covariance = frame_covariance[:3, :3]
            velocity_error = skew(twist[3:]) * frames.rotation_sigma
            twist_covariance[3:, 3:] += velocity_error @ velocity_error.T
            if not (frames.is_level or frames.georeferenced):
                map_covariance += frames.tilt_covariance(T, frames.T_map_chain)
        local_covariance = frames.drift.covariance(T) + covariance + _MIN_COVARIANCE
        local_covariance += attitude_drift_covariance(attitude_covariance, twist[3:])
        if inertial_filter.is_initialized:
            # The pose is that of the exposure, whose time on the IMU's clock is uncertain.
            offset_sigma = inertial_filter.monitor.vision.offset_sigma
            timing_covariance = offset_sigma**2 * np.outer(twist, twist)
            odom_covariance += timing_covariance
            map_covariance += timing_covariance
            local_covariance += timing_covariance
        warnings += self.tracking_warnings + frames.warnings
        if inertial_filter.fault:
            warnings += (f"vision carries on without the IMU: {inertial_filter.fault}",)
        if self._event_sets_left:
            warnings += (self._last_event,)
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
            imu_trusted=inertial_filter.is_initialized and not inertial_filter.fault,
            resets=self.resets,
            doubts=warnings,
            local_covariance=local_covariance,
            jumps=self.resets + self._covered_steps,
        )
