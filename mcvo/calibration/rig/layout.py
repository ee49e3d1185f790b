"""The rig as groups of cameras: those that stereo pairs join, and lone ones."""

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
    """Each group is led by its first camera, and the leaders by the rig's first."""

    rig: Rig
    """Within each group, good enough for stereo matching."""
    groups: tuple[tuple[int, ...], ...]

    @classmethod
    def checked(cls, rig: Rig, samples: Sequence[FrameSet]) -> Self:
        """With the pairs that the rig suggests and the images confirm, turned to fit those."""
        poses = rig.T_body_cams.copy()
        leaders = np.arange(len(rig.cameras))
        for pair in _candidates(rig):
            first = pair.first
            second = pair.second
            if leaders[first] == leaders[second]:
                continue
            if (T := check_pair(rig, pair, samples)) is None:
                log.warning(f"cam{first} and cam{second} show no common scene, so they are no pair")
                continue
            joining = leaders == leaders[second]
            poses[joining] = poses[first] @ inverse(T) @ inverse(poses[second]) @ poses[joining]
            leaders[joining | (leaders == leaders[first])] = min(leaders[[first, second]])
        groups = (tuple(np.flatnonzero(leaders == each).tolist()) for each in np.unique(leaders))
        return cls(with_poses(rig, rig.T_body_cams[0] @ inverse(poses[0]) @ poses), tuple(groups))

    def rig_of(self, group: Sequence[int]) -> Rig:
        """A group as a rig whose body is its leader."""
        poses = self.rig.T_body_cams[list(group)]
        return with_poses(Rig(tuple(self.rig.cameras[c] for c in group)), inverse(poses[0]) @ poses)

    def parameters(self, rig: Rig) -> CalibrationParameters:
        """Those of a rig with this layout."""
        leaders = {camera: group[0] for group in self.groups for camera in group[1:]}
        parents = tuple(leaders.get(camera, 0) for camera in range(len(rig.cameras)))
        return CalibrationParameters.of(
            rig.T_body_cams, parents, tuple(c.lens for c in rig.cameras)
        )


def with_poses(rig: Rig, T_body_cams: Floats) -> Rig:
    """The rig with its cameras elsewhere."""
    cameras = (replace(c, T_body_cam=T) for c, T in zip(rig.cameras, T_body_cams, strict=True))
    return replace(rig, cameras=tuple(cameras))


def _candidates(rig: Rig) -> list[StereoPair]:
    """Neighbours in the file come first: poses that are placeholders make false pairs of others."""
    neighbours = [
        replace(pair, first=first, second=first + 1)
        for first, cameras in enumerate(pairwise(rig.cameras))
        for pair in Rig(cameras).pairs
    ]
    return neighbours + [pair for pair in rig.pairs if abs(pair.first - pair.second) > 1]
