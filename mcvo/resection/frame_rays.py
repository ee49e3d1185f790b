"""A frame set in the form that resection works on."""

from dataclasses import dataclass, replace
from typing import Self

from mcvo.core.arrays import Ints, isin
from mcvo.geometry.observations import Observations
from mcvo.messages import Tracks
from mcvo.self_calibration import CameraRays


@dataclass(frozen=True)
class FrameRays:
    """A frame set's tracks, as rays of its cameras and as rays of the body."""

    stamp_ns: int
    t_ns: int
    """The frame set's time on the `SteadyClock`."""
    tracks: Tracks
    rays: CameraRays
    observations: Observations

    def without(self, ids: Ints) -> Self:
        """Return a copy without the tracks that have these ids."""
        if not len(ids):
            return self
        kept = ~isin(self.tracks.ids, ids)
        return replace(
            self,
            tracks=self.tracks[kept],
            rays=self.rays[kept],
            observations=self.observations[kept],
        )
