"""The unknowns of the window, and their columns in its normal equations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcvo.core.arrays import Floats, Ints, Pose
from mcvo.geometry.poses import adjoints, exps, inverse, skew
from mcvo.geometry.rays import unit
from mcvo.rig.calibration import LINK, PARAMETERS, Calibration
from mcvo.rig.links import chained_mounts, mounts_by_links
from mcvo.self_calibration import SensorModel

_LENS_AND_TIME = PARAMETERS - LINK.stop
"""The states of a camera that all epochs share: its lens and its time offset."""


@dataclass(frozen=True)
class Columns:
    """The column layout: shared unknowns first, then epochs and keyframes in order of time.

    So a new keyframe only appends columns, and the oldest ones are contiguous.
    """

    shared: int
    per_epoch: int
    per_keyframe: int
    epochs: Ints
    """(K,) The epoch of each keyframe, from 0."""

    @cached_property
    def of_keyframes(self) -> Ints:
        """(K,) The first column of each keyframe."""
        keyframes = np.arange(len(self.epochs))
        return self.shared + (self.epochs + 1) * self.per_epoch + keyframes * self.per_keyframe

    @cached_property
    def of_epochs(self) -> Ints:
        """(E,) The first column of each epoch."""
        firsts = np.searchsorted(self.epochs, np.arange(self.epochs[-1] + 1))
        return np.asarray(self.of_keyframes[firsts] - self.per_epoch)

    @property
    def size(self) -> int:
        """The number of all columns."""
        return int(self.of_keyframes[-1]) + self.per_keyframe


def spans(starts: Ints, first: int, count: int) -> Ints:
    """Return the `count` columns (N, count) from `first` after each of the `starts` (N,)."""
    return starts[:, None] + np.arange(first, first + count)


class WindowState:
    """K keyframes in E epochs, for a rig of C cameras.

    An epoch is a run of keyframes that share the cameras' mounts and the IMU's biases. Both walk
    from one epoch to the next. The lenses, the time offsets and gravity are shared by all.
    """

    def __init__(
        self, model: SensorModel, stamp_ns: int, T: Pose, twist: Floats, calibration: Calibration
    ) -> None:
        self._model = model
        self.stamps_ns: Ints = np.array([stamp_ns], np.int64)
        """(K,) The frame sets' stamps, without the time offset."""
        self.poses: Floats = T[None]
        """(K, 4, 4) `T_window_body` at the exposure of camera 0."""
        self.velocities: Floats = np.zeros((1, 3))
        """(K, 3) The body's velocities in the window's frame, in m/s."""
        self.twists: Floats = twist[None]
        """(K, 6) Resection's body twists, which move a pose to the other cameras' exposures."""
        self.links: Floats = calibration.values[None, :, LINK].copy()
        """(E, C, 6) The states of each camera's link, as in `Calibration.values`."""
        self.biases: Floats = np.zeros((1, 6))
        """(E, 6) The accelerometer's bias in m/s^2, then the gyroscope's in rad/s."""
        self.lens_and_time: Floats = calibration.values[:, LINK.stop :].copy()
        """(C, 7) The lens and the time offset."""
        self.down: Floats = np.array([0.0, 0.0, -1.0])
        """(3,) The direction of gravity in the window's frame."""
        self.down_basis: Floats = np.eye(3, 2)
        """(3, 2) The directions in which the two columns of gravity tilt `down`."""
        count = len(calibration.values)
        self.columns = Columns(
            shared=_LENS_AND_TIME * count + 2,
            per_epoch=6 * count + 6,
            per_keyframe=9,
            epochs=np.zeros(1, np.int64),
        )
        self.mounts: Floats
        """(E, C, 4, 4) `T_body_cam` by the `links`."""
        self.mounts_by_links: Floats
        """(E, 6 C, 6 C) The Jacobian of the `mounts` by the `links`."""
        self.pose_columns: Ints
        """(K, 6) The columns of each keyframe's rotation and translation."""
        self.velocity_columns: Ints
        """(K, 3) The columns of the `velocities`."""
        self.link_columns: Ints
        """(E, 6 C) The columns of the `links`."""
        self.bias_columns: Ints
        """(E, 6) The columns of the `biases`."""
        self.lens_and_time_columns: Ints = np.arange(self.lens_and_time.size).reshape(count, -1)
        """(C, 7) The columns of `lens_and_time`."""
        self.down_columns: Ints = self.lens_and_time.size + np.arange(2)
        self._update_mounts()
        self._assign_columns(self.epochs)

    @property
    def epochs(self) -> Ints:
        """(K,) The epoch of each keyframe."""
        return self.columns.epochs

    @property
    def epoch_stamps_ns(self) -> Ints:
        """(E,) The stamp of each epoch's first keyframe."""
        return self.stamps_ns[np.searchsorted(self.epochs, np.arange(len(self.links)))]

    @property
    def time_offset(self) -> float:
        """Seconds from a stamp to the exposure of camera 0, on the IMU's clock."""
        return float(self.lens_and_time[0, -1])

    @property
    def twists_by_steps(self) -> Floats:
        """(K, 6, 6) The Jacobian of the twist xi in `T @ exp(xi)` by the step of a pose.

        A step rotates about the body's axes and translates along the window's. With translations
        along the body's axes, old equations would gain spurious information on the scale once the
        attitudes have changed.
        """
        J = np.zeros((len(self.poses), 6, 6))
        J[:, :3, :3] = np.eye(3)
        J[:, 3:, 3:] = self.poses[:, :3, :3].swapaxes(1, 2)
        return J

    @property
    def calibration_columns(self) -> Ints:
        """The columns of the newest epoch's `calibration_values`, flattened."""
        links = self.link_columns[-1].reshape(-1, 6)
        return np.hstack([links, self.lens_and_time_columns]).ravel()

    def calibration_values(self) -> Floats:
        """Return the newest epoch's states (C, PARAMETERS), as in `Calibration.values`."""
        return np.hstack([self.links[-1], self.lens_and_time])

    def inertial_vector(self, gravity: float) -> tuple[Floats, Floats]:
        """Return the newest keyframe's `Inertial.vector` and its Jacobian (12, N)."""
        R = self.poses[-1, :3, :3]
        vector = np.concatenate([self.velocities[-1] @ R, gravity * self.down @ R, self.biases[-1]])
        J = np.zeros((12, self.columns.size))
        J[:3, self.velocity_columns[-1]] = R.T
        J[:3, self.pose_columns[-1, :3]] = skew(vector[:3])
        J[3:6, self.down_columns] = gravity * R.T @ self.down_basis
        J[3:6, self.pose_columns[-1, :3]] = skew(vector[3:6])
        J[6:, self.bias_columns[-1]] = np.eye(6)
        return vector, J

    def motion_jacobians(self) -> Floats:
        """Return the Jacobians (K - 1, 6, 12) of each motion by its two keyframes' steps."""
        by_steps = self.twists_by_steps
        by_start = -adjoints(inverse(self.poses[1:]) @ self.poses[:-1]) @ by_steps[:-1]
        return np.concatenate([by_start, by_steps[1:]], axis=2)

    def append(self, stamp_ns: int, T: Pose, twist: Floats, begins_epoch: bool) -> None:
        """Add a keyframe. A new epoch starts from the values of the last."""
        self.stamps_ns = np.append(self.stamps_ns, stamp_ns)
        self.poses = np.concatenate([self.poses, T[None]])
        self.velocities = np.concatenate([self.velocities, self.velocities[-1:]])
        self.twists = np.concatenate([self.twists, twist[None]])
        if begins_epoch:
            self.links = np.concatenate([self.links, self.links[-1:]])
            self.biases = np.concatenate([self.biases, self.biases[-1:]])
            self._update_mounts()
        self._assign_columns(np.append(self.epochs, len(self.links) - 1))

    def drop_epochs(self, count: int) -> None:
        """Forget the oldest epochs, with their keyframes."""
        kept = self.epochs >= count
        self.stamps_ns = self.stamps_ns[kept]
        self.poses = self.poses[kept]
        self.velocities = self.velocities[kept]
        self.twists = self.twists[kept]
        self.links = self.links[count:]
        self.biases = self.biases[count:]
        self.mounts = self.mounts[count:]
        self.mounts_by_links = self.mounts_by_links[count:]
        self._assign_columns(self.epochs[kept] - count)

    def move(self, step: Floats) -> None:
        """Apply a step to all unknowns."""
        twists = self.twists_by_steps @ step[self.pose_columns, None]
        self.poses = self.poses @ exps(twists[..., 0])
        self.velocities = self.velocities + step[self.velocity_columns]
        self.links = self.links + step[self.link_columns].reshape(self.links.shape)
        self.biases = self.biases + step[self.bias_columns]
        self.lens_and_time = self.lens_and_time + step[self.lens_and_time_columns]
        self.down = unit(self.down + self.down_basis @ step[self.down_columns])
        self.down_basis = unit(
            self.down_basis.T - np.outer(self.down @ self.down_basis, self.down)
        ).T
        self._update_mounts()

    def _update_mounts(self) -> None:
        links = [self._model.links(steps) for steps in self.links]
        self.mounts = np.array([chained_mounts(T, self._model.parents) for T in links])
        self.mounts_by_links = np.array([mounts_by_links(T, self._model.parents) for T in links])

    def _assign_columns(self, epochs: Ints) -> None:
        self.columns = replace(self.columns, epochs=epochs)
        self.pose_columns = spans(self.columns.of_keyframes, 0, 6)
        self.velocity_columns = spans(self.columns.of_keyframes, 6, 3)
        self.link_columns = spans(self.columns.of_epochs, 0, self.links[0].size)
        self.bias_columns = spans(self.columns.of_epochs, self.links[0].size, 6)
