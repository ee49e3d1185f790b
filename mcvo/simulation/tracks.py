"""Tracks without images: synthetic scene points, projected with noise. For long or many flights."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from mcvo.core.arrays import Bools, Floats, Ints, Pose
from mcvo.geometry.poses import inverse
from mcvo.geometry.rays import tangent_basis, unit
from mcvo.measurements import Frame, GnssFix, GnssPose, ImuSample
from mcvo.messages import TrackedSet, Tracks
from mcvo.simulation.flight import LORRY_SIZE, Flight
from mcvo.simulation.landmarks import Landmarks
from mcvo.simulation.scenario import Faults

_NO_IMAGE = np.zeros((0, 0), np.uint8)


class SimulatedTracks:
    """An iterable of a flight's measurements, with a `TrackedSet` in place of each frame set.

    Points are created on the cameras' rays, between `distances` (metres) or at infinity. Every
    camera that has one in view observes it, until it is lost at random. Blind and dead cameras
    observe nothing. With a `scenery`, tracks have descriptors; in a lasting one, the same points
    are observed again when a place is revisited.
    """

    def __init__(
        self,
        flight: Flight,
        points_per_camera: int = 100,
        pixel_sigma: float = 0.2,
        distances: tuple[float, float] = (3.0, 30.0),
        far_share: float = 0.15,
        lost_share: float = 0.04,
        scenery: Literal["lasting", "ever new"] | None = None,
    ) -> None:
        self._flight = flight
        self._points_per_camera = points_per_camera
        self._pixel_sigma = pixel_sigma
        self._distances = distances
        self._far_share = far_share
        self._lost_share = lost_share
        self._rng = np.random.default_rng([flight.scenario.seed, 9])
        self._ids: Ints = np.zeros(0, np.int64)
        self._X: Floats = np.zeros((0, 4))
        self._next_id = 0
        self._has_descriptors = scenery is not None
        self._landmarks = Landmarks(flight.scenario.seed, scenery == "lasting")
        self._landmark_indices: Ints = self._ids
        self._on_lorry: Bools = np.zeros(0, bool)
        self._T_map_lorry: Pose | None = None

    def __iter__(self) -> Iterator[TrackedSet | ImuSample | GnssPose | GnssFix]:
        flight = self._flight
        scenario = self._flight.scenario
        shift_ns = flight.rig.cameras[0].time_shift_ns
        stamps = (Frame(int(t_ns) - shift_ns, 0, _NO_IMAGE) for t_ns in flight.truth.t_ns)
        stamp_faults = {"stamp_delay", "wild_stamps", "clock_step"}
        faultless = Flight(
            scenario.but(faults=Faults(**scenario.faults.model_dump(include=stamp_faults)))
        )
        exposures = zip(flight.truth.t_ns.tolist(), flight.truth.poses, strict=True)
        for measurement in faultless.replay(stamps):
            if isinstance(measurement, Frame):
                t_ns, T_map_body = next(exposures)
                tracked = self._track(t_ns, T_map_body)
                yield replace(tracked, t_ns=measurement.t_ns + shift_ns)
            else:
                yield measurement

    def _track(self, t_ns: int, T_map_body: Pose) -> TrackedSet:
        rig = self._flight.rig
        faults = self._flight.scenario.faults
        t = (t_ns - self._flight.truth.t_ns[0]) / 1e9
        present = [
            not any(outage.covers(t, camera) for outage in faults.blind + faults.dead)
            for camera in range(len(rig.cameras))
        ]
        cameras = np.flatnonzero(present).tolist()
        T_map_cams = T_map_body @ self._flight.mounts.at(t)
        T_map_lorry = self._flight.lorry_at(t)
        self._move_lorry(T_map_lorry, T_map_body[:3, 3])
        for camera in cameras:
            self._refill(camera, T_map_cams[camera])
        observations = [self._observe(camera, T_map_cams[camera]) for camera in cameras]
        tracks = Tracks.concatenate([Tracks.empty(), *observations])
        survives = self._rng.random(len(self._ids)) > self._lost_share
        self._keep(np.isin(self._ids, tracks.ids) & survives)
        return TrackedSet(t_ns, tracks[np.argsort(tracks.ids, kind="stable")], np.array(present))

    def _keep(self, kept: Bools) -> None:
        self._on_lorry = self._on_lorry[kept]
        self._ids = self._ids[kept]
        self._X = self._X[kept]
        self._landmark_indices = self._landmarks.keep(self._landmark_indices[kept])

    def _move_lorry(self, T_map_lorry: Pose | None, centre: Floats) -> None:
        """Move the lorry's points, and drop those that it hides. When it leaves, drop its own."""
        before = self._T_map_lorry
        self._T_map_lorry = T_map_lorry
        if T_map_lorry is not None and before is not None:
            moved = self._X[self._on_lorry] @ (T_map_lorry @ inverse(before)).T
            self._landmarks.X[self._landmark_indices[self._on_lorry]] = moved
            self._X[self._on_lorry] = moved
        if T_map_lorry is not None:
            rays = unit(self._X[:, :3] - self._X[:, 3:] * centre)
            self._keep(self._on_lorry | (self._lorry_inverse_distances(centre, rays) == 0))
        elif before is not None:
            self._keep(~self._on_lorry)

    def _lorry_inverse_distances(self, centre: Floats, rays: Floats) -> Floats:
        """Return the inverse distances (N,) at which map-frame rays hit the lorry, or else 0."""
        if self._T_map_lorry is None:
            return np.zeros(len(rays))
        T = inverse(self._T_map_lorry)
        start = T[:3, :3] @ centre + T[:3, 3]
        rays = rays @ T[:3, :3].T
        inverse_distances = -rays[:, 2] / start[2]
        offsets = np.abs(inverse_distances[:, None] * start[:2] + rays[:, :2])
        is_hit = (offsets < inverse_distances[:, None] * LORRY_SIZE / 2).all(axis=1)
        return np.where(is_hit, inverse_distances, 0.0)

    def _refill(self, index: int, T_map_cam: Pose) -> None:
        """Add points until a camera sees its number: known landmarks first, then new ones."""
        camera = self._flight.scenario.rig.cameras[index]
        rng = self._rng
        near, far = self._distances
        count = max(
            self._points_per_camera - int(camera.in_view(_rays(self._X, T_map_cam)).sum()), 0
        )
        known = self._landmarks.within_reach(T_map_cam[:3, 3], self._landmark_indices)
        known = known[camera.in_view(_rays(self._landmarks.X[known], T_map_cam))][:count]
        count -= len(known)
        rays = rng.choice(camera.sample_rays, count) + 0.01 * rng.normal(size=(count, 3))
        w = np.exp(-rng.uniform(np.log(near), np.log(far), count))  # The inverse distances.
        is_finite = rng.random(count) > self._far_share
        w = w * is_finite
        lorry_w = self._lorry_inverse_distances(T_map_cam[:3, 3], unit(rays) @ T_map_cam[:3, :3].T)
        w = np.where(lorry_w > 0, lorry_w, w)
        self._on_lorry = np.concatenate([self._on_lorry, np.zeros(len(known), bool), lorry_w > 0])
        new = self._landmarks.add(np.column_stack([unit(rays), w]) @ T_map_cam.T, T_map_cam[:3, 3])
        self._landmark_indices = np.concatenate([self._landmark_indices, known, new])
        self._X = self._landmarks.X[self._landmark_indices]
        self._ids = np.concatenate([self._ids, self._next_id + np.arange(len(known) + count)])
        self._next_id += len(known) + count

    def _observe(self, index: int, T_map_cam: Pose) -> Tracks:
        """Project the points in a camera's view, with noise."""
        camera = self._flight.scenario.rig.cameras[index]
        rays = _rays(self._X, T_map_cam)
        visible = camera.in_view(rays)
        sigma = self._pixel_sigma * camera.pixel_angle
        count = int(visible.sum())
        noise = self._rng.normal(0, sigma, (count, 1, 2)) @ tangent_basis(rays[visible])
        rays = unit(rays[visible] + noise[:, 0])
        pixels = camera.project(rays)[0]
        if self._flight.scenario.stale:
            rays = self._flight.rig.cameras[index].lens.unproject(pixels)[0]
        tracks = Tracks(
            ids=self._ids[visible],
            cameras=np.full(count, index),
            pixels=pixels,
            flow=np.zeros((count, 2)),
            rays=rays,
            covariance=np.tile(sigma**2 * np.eye(2), (count, 1, 1)),
        )
        if not self._has_descriptors:
            return tracks
        return replace(
            tracks, descriptors=self._landmarks.describe(self._landmark_indices[visible])
        )


def _rays(X: Floats, T_map_cam: Pose) -> Floats:
    """Return the unit rays (N, 3) in a camera's frame to homogeneous map points (N, 4)."""
    return unit(X @ inverse(T_map_cam)[:3].T)
