"""The flight's local maps, an optional saved map, and the loop closures that connect them."""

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
    """Runs place recognition on the keyframes, and passes the loops on to the pose graph.

    In all methods, `has_gnss` says whether GNSS readings have entered the graph.
    """

    def __init__(
        self, rig: Rig, config: LoopsConfig, graph: PoseGraph, saved: SavedMap | None
    ) -> None:
        self._graph = graph
        self.saved = saved
        self.closures = LoopClosures(graph)
        self.recognizer = Recognizer(rig, config, saved) if config.enabled else None
        self.localized_ns: int | None = None
        """The stamp of the keyframe at which the saved map was first recognized."""
        self._segment_ns = NO_KEYFRAME
        self._pending_search: tuple[Keyframe, Observations] | None = None
        self._local_maps: list[int] = []
        """The local map of each keyframe, identified by the number of its first keyframe."""

    @property
    def active_warnings(self) -> tuple[str, ...]:
        """The warnings that apply at present."""
        return (NOT_LOCALIZED_WARNING,) if self.saved and not self.closures.localized else ()

    def shares_frame_with(self, measurement: GnssPose | GnssFix) -> bool:
        """Return whether any saved map was georeferenced by this kind of measurement."""
        if self.saved is None:
            return True
        is_fix = isinstance(measurement, GnssFix)
        return self.saved.georeferenced and is_fix == (self.saved.origin is not None)

    def add(
        self, keyframe: Keyframe, observations: Observations, points: ScenePoints, has_gnss: bool
    ) -> None:
        """Add the graph's newest keyframe, with its rays and scene points in its body frame."""
        graph = self._graph
        number = len(self._graph) - 1
        tracks = keyframe.tracks
        is_same_segment = keyframe.segment_ns == self._segment_ns
        local_map = self._local_maps[-1] if is_same_segment else number
        self._local_maps.append(local_map)
        self._segment_ns = keyframe.segment_ns
        if self.recognizer is None:
            return
        self._pending_search = keyframe, observations
        if self.recognizer.is_due(number, local_map):
            self.search(has_gnss)
        covariance = graph.covariance(number) if has_gnss else np.zeros((6, 6))
        self.recognizer.add_place(
            number, local_map, tracks, points, poses=graph.poses, covariance=covariance
        )

    def search(self, has_gnss: bool) -> None:
        """Search for loops to the newest keyframe, unless it has been searched already."""
        if self._pending_search is None or self.recognizer is None:
            return
        keyframe, observations = self._pending_search
        self._pending_search = None
        number = len(self._graph) - 1
        tracks = keyframe.tracks
        calibrated = observations if len(observations) == len(tracks) else None
        for loop in self.recognizer.recognize(number, self._local_maps[-1], tracks, calibrated):
            if self.closures.add_candidate(loop, has_gnss):
                self.recognizer.confirm(loop, tracks)
        if self.closures.localized and self.localized_ns is None:
            self.localized_ns = keyframe.t_ns

    def loops(self) -> tuple[tuple[int, int], ...]:
        """Return the accepted loops within this flight, as pairs of keyframe numbers."""
        loops = self.closures.accepted.values()
        return tuple((loop.old, loop.new) for loop in loops if loop.old != SAVED)

    def in_main_map(self) -> Bools:
        """Return a mask (N,) of the keyframes in the main map.

        That is the saved map once it is recognized, or else the largest set of local maps that
        loops connect.
        """
        count = len(self._local_maps)
        maps = np.array([*self._local_maps, count])  # So that SAVED, as an index, is the last.
        ends = [(loop.old, loop.new) for loop in self.closures.accepted.values()]
        for old, new in ends:
            if maps[old] != maps[new]:
                maps[maps == max(maps[old], maps[new])] = min(maps[old], maps[new])
        if self.closures.localized:
            main = maps[SAVED]
        else:
            main = np.bincount(maps[:-1], minlength=1).argmax()
        return np.asarray(maps[:-1] == main)

    def warnings(self, has_gnss: bool) -> dict[str, None]:
        """Return the warnings about maps that are still disconnected at the end of the flight."""
        if self.saved and not self.closures.localized:
            return {"no place of the saved map was recognized": None}
        disconnected = int(np.sum(~self.in_main_map())) if self.recognizer and not has_gnss else 0
        line = (
            f"no loop joins {disconnected:,} keyframes to the others; their poses rest on a guess"
        )
        return {line: None} if disconnected else {}

    def build_saved_map(
        self,
        poses: Floats,
        covariances: Floats,
        georeferenced: bool,
        has_gnss: bool,
        origin: tuple[float, float, float] | None,
    ) -> SavedMap | None:
        """Return the places whose poses are known in one frame, or None. With GNSS, all are."""
        if self.recognizer is None:
            return None
        is_known = np.append(self.in_main_map() | has_gnss, self.closures.localized or has_gnss)
        places = [place for place in self.recognizer.places.slots if is_known[place.keyframe]]
        if not places:
            return None
        return replace(pack(places, poses, covariances), georeferenced=georeferenced, origin=origin)
