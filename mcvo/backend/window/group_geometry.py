"""The poses of a group of overlapping cameras, and its unknowns' Jacobian by the window's.

The group's frame has the axes of its first camera, and its origin at the cameras' centroid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcvo.backend.window.state import Columns, WindowState, spans
from mcvo.core.arrays import Floats, Ints, as_kernel_array
from mcvo.core.jit.decorators import kernel
from mcvo.geometry import lie
from mcvo.geometry.group_elimination import LENS_COLUMNS
from mcvo.geometry.normal_equations import BlockMap
from mcvo.geometry.poses import adjoints, inverse, pose
from mcvo.self_calibration import SensorModel


class CameraGroup:
    """M cameras, of which all but the first are partners of that one."""

    def __init__(self, model: SensorModel, cameras: tuple[int, ...]) -> None:
        self.model = model
        self.cameras = np.array(cameras)
        self.first = cameras[0]
        self.partners = self.cameras[1:]
        mounts = model.rig.T_body_cams
        T_first_cams = inverse(mounts[self.first]) @ mounts[self.cameras]
        self.T_first_group = pose(None, T_first_cams[:, :3, 3].mean(axis=0))


@dataclass(frozen=True)
class GroupGeometry:
    """A group's geometry at K keyframes. It is out of date once the state has changed."""

    group: CameraGroup
    state: WindowState
    poses: Floats
    """(K, 4, 4) `T_window_group`."""
    mounts: Floats
    """(K, M, 4, 4) `T_group_cam`."""
    twists: Floats
    """(K, 6) The angular and linear velocities, in the group's frame."""

    @classmethod
    def of(cls, group: CameraGroup, state: WindowState, deflections: Floats) -> "GroupGeometry":
        """Compute the geometry at the current state.

        `deflections` (K, M + 1, 3) are the group's rotation and translation, then each partner's
        rotation.
        """
        delays = group.model.delays_by_offsets @ state.lens_and_time[:, -1]
        T_body_group = state.mounts[:, group.first] @ group.T_first_group
        T_group_cams = inverse(T_body_group)[:, None] @ state.mounts[:, group.cameras]
        poses, mounts, twists = _group_poses(
            as_kernel_array(state.poses),
            as_kernel_array(state.twists),
            as_kernel_array(state.epochs, np.int64),
            as_kernel_array(T_body_group),
            as_kernel_array(T_group_cams),
            delays[group.cameras],
            as_kernel_array(deflections),
        )
        return cls(group, state, poses=poses, mounts=mounts, twists=twists)

    @cached_property
    def columns(self) -> Columns:
        """The columns of the group's own unknowns. See `mcvo.geometry.group_elimination`."""
        partners = len(self.group.partners)
        return Columns(
            shared=LENS_COLUMNS * (partners + 1) + partners,
            per_epoch=3 * partners,
            per_keyframe=6 + 3 * partners,
            epochs=self.state.epochs,
        )

    @cached_property
    def view_columns(self) -> Ints:
        """(K, 3 M + 3) Each keyframe's columns, to which the deflections add."""
        return spans(self.columns.of_keyframes, 0, self.columns.per_keyframe)

    @cached_property
    def lens_changes(self) -> Floats:
        """(M, 6) The lens states of the group's cameras."""
        return self.state.lens_and_time[self.group.cameras, :-1]

    @cached_property
    def by_state(self) -> BlockMap:
        """The Jacobian of the group's unknowns by the window's."""
        group = self.group
        state = self.state
        columns = self.columns
        # The pose of the group depends on that of the body, on the links that lead to its first
        # camera, and on that camera's time offset.
        T_group_body = inverse(self.poses) @ state.poses
        chain = np.unique([0, group.first])
        link_columns = state.link_columns.reshape(len(state.links), -1, 6)
        by_links = state.mounts_by_links.reshape(len(state.links), -1, 6, group.model.count, 6)
        by_links = by_links[:, group.first][:, :, chain].reshape(len(by_links), 6, -1)
        into_body = adjoints(state.mounts[:, group.first]) @ by_links
        by_body = np.concatenate([state.twists_by_steps, into_body[state.epochs]], axis=2)
        by_delay = self.twists[..., None] * (group.first > 0)
        shared = state.lens_and_time_columns
        pose_columns = np.hstack(
            [
                state.pose_columns,
                link_columns[:, chain].reshape(len(by_links), -1)[state.epochs],
                np.full((len(self.poses), 1), shared[group.first, -1]),
            ]
        )
        # The other unknowns are the window's own.
        same = np.full(columns.size, -1)
        same[: columns.shared] = np.append(shared[group.cameras, :-1], shared[group.partners, -1])
        of_partners = link_columns[:, group.partners]
        positions = of_partners[..., 3:].reshape(len(by_links), -1)
        rotations = of_partners[..., :3].reshape(len(by_links), -1)
        same[spans(columns.of_epochs, 0, columns.per_epoch)] = positions
        same[self.view_columns[:, 6:]] = rotations[state.epochs]
        return BlockMap(
            source_columns=same,
            first_rows=columns.of_keyframes,
            blocks=np.concatenate([adjoints(T_group_body) @ by_body, by_delay], axis=2),
            columns=pose_columns,
        )


@kernel
def _group_poses(
    body_poses: Floats,
    body_twists: Floats,
    epochs: Ints,
    T_body_group: Floats,
    T_group_cams: Floats,
    delays: Floats,
    deflections: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Compute the group's poses, mounts and twists from epochs, delays and deflections."""
    count = len(body_poses)
    poses = np.empty((count, 4, 4))
    twists = np.zeros((count, 6))
    mounts = np.empty((count, len(delays), 4, 4))
    xi = np.empty(6)
    for k in range(count):
        T = T_body_group[epochs[k]]
        for (a, b), value in np.ndenumerate(lie.adjoint(lie.inverse(T))):
            twists[k, a] += value * body_twists[k, b]
        for a in range(6):
            xi[a] = delays[0] * twists[k, a] + deflections[k, a // 3, a % 3]
        lie.copy_into(lie.product(lie.product(body_poses[k], T), lie.exp(xi)), poses[k])
        lie.copy_into(T_group_cams[epochs[k], 0], mounts[k, 0])
        for m in range(1, len(delays)):
            for a in range(6):
                xi[a] = deflections[k, m + 1, a] if a < 3 else 0.0
            mount = lie.product(lie.exp(xi), T_group_cams[epochs[k], m])
            for a in range(3):
                mount[a, 3] = T_group_cams[epochs[k], m, a, 3]
            for a in range(6):
                xi[a] = (delays[m] - delays[0]) * twists[k, a]
            lie.copy_into(lie.product(lie.exp(xi), mount), mounts[k, m])
    return poses, mounts, twists
