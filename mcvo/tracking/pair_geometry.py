"""The geometry that stereo matching assumes for two cameras."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from mcvo.core.arrays import Floats, Pose
from mcvo.geometry.poses import inverse
from mcvo.geometry.rays import unit
from mcvo.rig import Lens
from mcvo.rig.calibration import INTRINSICS
from mcvo.self_calibration import CalibratedRig
from mcvo.tracking.features import Features


@dataclass(frozen=True)
class LensChange:
    """The affine map, `gain * p + offset`, from the rig file's pixel p to the estimated lens's."""

    gain: Floats = field(default_factory=lambda: np.ones(2))
    offset: Floats = field(default_factory=lambda: np.zeros(2))

    @classmethod
    def of(cls, lens: Lens, change: Floats) -> Self:
        """Build the map from a change (4,) of fx, fy, cx and cy, in pixels."""
        gain = 1 + change[:2] / (lens.fx, lens.fy)
        return cls(gain, change[2:] + (1 - gain) * (lens.cx, lens.cy))

    @cached_property
    def is_negligible(self) -> bool:
        """Whether the change is far too small to affect matching."""
        return bool(np.abs(self.gain - 1).max() < 1e-6 and np.abs(self.offset).max() < 1e-3)

    def rays(self, features: Features) -> Floats:
        """Return the features' unit rays (N, 3) through the estimated lens."""
        if self.is_negligible:
            return features.rays
        shifts = (features.pixels - self.offset) / self.gain - features.pixels
        return unit(features.rays + (shifts[:, None] @ features.ray_per_pixel)[:, 0])


@dataclass(frozen=True)
class PairGeometry:
    """The relative pose and the lenses of a source and a target camera, with their uncertainty."""

    T_target_source: Pose
    source_lens: LensChange = field(default_factory=LensChange)
    target_lens: LensChange = field(default_factory=LensChange)
    across_sigma: float = 0.0
    """The standard deviation of rays across their epipolar curves, in radians."""
    along_sigma: float = 0.0
    """The standard deviation along the curves, in radians, which may put a point past infinity."""

    @classmethod
    def of(cls, rig: CalibratedRig, source: int, target: int) -> Self:
        """Build the geometry from a calibration, with its uncertainty and the vibration."""
        lenses = [
            LensChange.of(
                rig.model.rig.cameras[camera].lens, rig.calibration.values[camera, INTRINSICS]
            )
            for camera in (source, target)
        ]
        vibration = np.sqrt(2) * rig.calibration.vibration[1]
        across, along = np.hypot(rig.stereo_sigmas(source, target), vibration).tolist()
        T_target_source = inverse(rig.mounts[target]) @ rig.mounts[source]
        return cls(
            T_target_source=T_target_source,
            source_lens=lenses[0],
            target_lens=lenses[1],
            across_sigma=across,
            along_sigma=along,
        )

    def reversed(self) -> Self:
        """Return the geometry from the target to the source."""
        return replace(
            self,
            T_target_source=inverse(self.T_target_source),
            source_lens=self.target_lens,
            target_lens=self.source_lens,
        )
