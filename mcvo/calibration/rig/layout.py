"""The rig as groups of cameras: those that stereo pairs join, and single ones."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from mcvo.calibration.adjustment.parameters import CalibrationParameters
from mcvo.calibration.rig.pair_check import check_pair
from mcvo.core.arrays import Floats
from mcvo.geometry.poses import inverse
from mcvo.measurements import FrameSet
from mcvo.rig import Rig, StereoPair

log = logging.getLogger("mcvo")


@dataclass(frozen=True)
class RigLayout:
    """Groups of cameras. A group's first is its leader, whose parent is the rig's first camera."""

    rig: Rig
    """A rig whose poses within each group are good enough for stereo matching."""
    groups: tuple[tuple[int, ...], ...]

    @classmethod
    def checked(cls, rig: Rig, samples: Sequence[FrameSet]) -> Self:
        """Build from the rig's pairs that the images confirm, with their poses fitted to those."""
        poses = rig.T_body_cams.copy()
        leaders = np.arange(len(rig.cameras))
        for pair in _candidates(rig):
            first = pair.first
            second = pair.second
            if leaders[first] == leaders[second]:
                continue
            T = check_pair(rig, pair, samples)
            if T is None:
                log.warning(f"cam{first} and cam{second} show no common scene, so they are no pair")
                continue
            joining = leaders == leaders[second]
            poses[joining] = poses[first] @ inverse(T) @ inverse(poses[second]) @ poses[joining]
            leaders[joining | (leaders == leaders[first])] = min(leaders[[first, second]])
        groups = (tuple(np.flatnonzero(leaders == each).tolist()) for each in np.unique(leaders))
        return cls(with_poses(rig, rig.T_body_cams[0] @ inverse(poses[0]) @ poses), tuple(groups))

    def rig_of(self, group: Sequence[int]) -> Rig:
        """Return a group as a rig whose body frame is its leader's."""
        poses = self.rig.T_body_cams[list(group)]
        return with_poses(
            Rig(tuple(self.rig.cameras[camera] for camera in group)), inverse(poses[0]) @ poses
        )

    def parameters(self, rig: Rig) -> CalibrationParameters:
        """Return the parameters of `rig`, linked as in this layout."""
        leaders = {camera: group[0] for group in self.groups for camera in group[1:]}
        parents = tuple(leaders.get(camera, 0) for camera in range(len(rig.cameras)))
        return CalibrationParameters.of(
            rig.T_body_cams, parents, tuple(camera.lens for camera in rig.cameras)
        )


def with_poses(rig: Rig, T_body_cams: Floats) -> Rig:
    """Return the rig with new camera poses (S, 4, 4)."""
    cameras = (
        replace(camera, T_body_cam=T) for camera, T in zip(rig.cameras, T_body_cams, strict=True)
    )
    return replace(rig, cameras=tuple(cameras))


def _candidates(rig: Rig) -> list[StereoPair]:
    """Return the pairs to check, with neighbours in the file first.

    Placeholder poses make false pairs of other cameras.
    """
    neighbours = [
        replace(pair, first=first, second=first + 1)
        for first, cameras in enumerate(pairwise(rig.cameras))
        for pair in Rig(cameras).pairs
    ]
    return neighbours + [pair for pair in rig.pairs if abs(pair.first - pair.second) > 1]
