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
    """The estimated lens shows at `gain * p + offset` what the rig file's shows at the pixel p."""

    gain: Floats = field(default_factory=lambda: np.ones(2))
    offset: Floats = field(default_factory=lambda: np.zeros(2))

    @classmethod
    def of(cls, lens: Lens, change: Floats) -> Self:
        """From a change (4,) of fx, fy, cx and cy."""
        gain = 1 + change[:2] / (lens.fx, lens.fy)
        return cls(gain, change[2:] + (1 - gain) * (lens.cx, lens.cy))

    @cached_property
    def is_negligible(self) -> bool:
        """Whether it is far below what matching could notice."""
        return bool(np.abs(self.gain - 1).max() < 1e-6 and np.abs(self.offset).max() < 1e-3)

    def rays(self, features: Features) -> Floats:
        """(N, 3) Through the estimated lens."""
        if self.is_negligible:
            return features.rays
        shifts = (features.pixels - self.offset) / self.gain - features.pixels
        return unit(features.rays + (shifts[:, None] @ features.ray_per_pixel)[:, 0])


@dataclass(frozen=True)
class PairGeometry:
    """From a source camera to a target camera. Deviations are in radians."""

    T_target_source: Pose
    source_lens: LensChange = field(default_factory=LensChange)
    target_lens: LensChange = field(default_factory=LensChange)
    across_sigma: float = 0.0
    """Of the rays across their epipolar curves."""
    along_sigma: float = 0.0
    """Along them, which may put a far point past infinity."""

    @classmethod
    def of(cls, rig: CalibratedRig, source: int, target: int) -> Self:
        """By an estimate, with its uncertainty and the cameras' vibration."""
        lenses = [
            LensChange.of(rig.model.rig.cameras[c].lens, rig.calibration.values[c, INTRINSICS])
            for c in (source, target)
        ]
        vibration = np.sqrt(2) * rig.calibration.vibration[1]
        across, along = np.hypot(rig.stereo_sigmas(source, target), vibration).tolist()
        T_target_source = inverse(rig.mounts[target]) @ rig.mounts[source]
        return cls(T_target_source, lenses[0], lenses[1], across, along)

    def reversed(self) -> Self:
        """From the target to the source."""
        return replace(
            self,
            T_target_source=inverse(self.T_target_source),
            source_lens=self.target_lens,
            target_lens=self.source_lens,
        )
