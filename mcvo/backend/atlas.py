"""The flight's local maps and a saved one, and the loops that hold them together."""

from dataclasses import replace

import numpy as np

from mcvo.backend.pose_graph.graph import PoseGraph
from mcvo.backend.pose_graph.loop_closures import LoopClosures
from mcvo.config import LoopsConfig
from mcvo.core.arrays import Bools, Floats
from mcvo.geometry.observations import Observations
from mcvo.geometry.points import ScenePoints
from mcvo.loops import SAVED, Recognizer
from mcvo.loops.places import pack
from mcvo.measurements import GnssFix, GnssPose
from mcvo.messages import NO_KEYFRAME, Keyframe
from mcvo.result import SavedMap
from mcvo.rig import Rig

NOT_LOCALIZED_WARNING = "until a place of the saved map is recognized, poses are not in its frame"


class Atlas:
    """Looks each keyframe up among the places, and offers the graph what it finds."""

    def __init__(
        self, rig: Rig, config: LoopsConfig, graph: PoseGraph, saved: SavedMap | None
    ) -> None:
        self._graph = graph
        self.saved = saved
        self.closures = LoopClosures(graph)
        self.recognizer = Recognizer(rig, config, saved) if config.enabled else None
        self.localized_ns: int | None = None
        self._segment_ns = NO_KEYFRAME
        self._unsearched: tuple[Keyframe, Observations] | None = None
        self._local_maps: list[int] = []
        """Of each keyframe."""

    @property
    def active_warnings(self) -> tuple[str, ...]:
        """What a pilot should know right now."""
        return (NOT_LOCALIZED_WARNING,) if self.saved and not self.closures.localized else ()

    def shares_frame_with(self, measurement: GnssPose | GnssFix) -> bool:
        """Whether the saved map, if there is one, was placed by this kind of measurement."""
        if self.saved is None:
            return True
        is_fix = isinstance(measurement, GnssFix)
        return self.saved.georeferenced and is_fix == (self.saved.origin is not None)

    def add(self, keyframe: Keyframe, seen: Observations, points: ScenePoints, gnss: bool) -> None:
        """Take the graph's newest keyframe, with its rays and scene points in its body frame."""
        graph = self._graph
        number = len(self._graph) - 1
        tracks = keyframe.tracks
        goes_on = keyframe.segment_ns == self._segment_ns
        self._local_maps.append(local_map := self._local_maps[-1] if goes_on else number)
        self._segment_ns = keyframe.segment_ns
        if self.recognizer is None:
            return
        self._unsearched = keyframe, seen
        if self.recognizer.is_due(number, local_map):
            self.search(gnss)
        covariance = graph.covariance(number) if gnss else np.zeros((6, 6))
        self.recognizer.add_place(number, local_map, tracks, points, graph.poses, covariance)

    def search(self, gnss: bool) -> None:
        """Look up the newest keyframe, unless that is done."""
        if self._unsearched is None or self.recognizer is None:
            return
        keyframe, seen = self._unsearched
        self._unsearched = None
        number = len(self._graph) - 1
        tracks = keyframe.tracks
        for loop in self.recognizer.recognize(
            number, self._local_maps[-1], tracks, seen if len(seen) == len(tracks) else None
        ):
            if self.closures.add_candidate(loop, gnss):
                self.recognizer.confirm(loop, tracks)
        if self.closures.localized and self.localized_ns is None:
            self.localized_ns = keyframe.t_ns

    def loops(self) -> tuple[tuple[int, int], ...]:
        """The accepted loops within this flight, as pairs of keyframes."""
        loops = self.closures.accepted.values()
        return tuple((loop.old, loop.new) for loop in loops if loop.old != SAVED)

    def in_main_map(self) -> Bools:
        """Which keyframes loops have joined to the saved map, or else to most of the others."""
        count = len(self._local_maps)
        maps = np.array([*self._local_maps, count])  # So that SAVED, as an index, is the last.
        ends = [(loop.old, loop.new) for loop in self.closures.accepted.values()]
        for old, new in ends:
            if maps[old] != maps[new]:
                maps[maps == max(maps[old], maps[new])] = min(maps[old], maps[new])
        main = (
            maps[SAVED] if self.closures.localized else np.bincount(maps[:-1], minlength=1).argmax()
        )
        return np.asarray(maps[:-1] == main)

    def warnings(self, gnss: bool) -> dict[str, None]:
        """What the end of the flight has left apart."""
        if self.saved and not self.closures.localized:
            return {"no place of the saved map was recognized": None}
        apart = int(np.sum(~self.in_main_map())) if self.recognizer and not gnss else 0
        line = f"no loop joins {apart:,} keyframes to the others; their poses rest on a guess"
        return {line: None} if apart else {}

    def to_save(
        self,
        poses: Floats,
        covariances: Floats,
        georeferenced: bool,
        gnss: bool,
        origin: tuple[float, float, float] | None,
    ) -> SavedMap | None:
        """The places whose poses are known in one frame, which with `gnss` are all."""
        if self.recognizer is None:
            return None
        known = np.append(self.in_main_map() | gnss, self.closures.localized or gnss)
        places = [place for place in self.recognizer.places.slots if known[place.keyframe]]
        if not places:
            return None
        return replace(pack(places, poses, covariances), georeferenced=georeferenced, origin=origin)
