"""A simulated flight: the measurements that its sensors deliver, and the ground truth."""

import heapq
import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from operator import itemgetter

import numpy as np

from mcvo.core.arrays import Floats, Ints, Pose
from mcvo.geometry.poses import pose, rotation_exp
from mcvo.geometry.trajectory import Trajectory
from mcvo.measurements import Frame, Measurement
from mcvo.simulation.dynamics import FlightDynamics
from mcvo.simulation.faults import apply_faults, with_clock_faults
from mcvo.simulation.mounts import TrueMounts, stale_rig
from mcvo.simulation.renderer import Renderer
from mcvo.simulation.scenario import Gnss, Scenario, SceneName
from mcvo.simulation.scenes import BOARD, build_world
from mcvo.simulation.sensors import START_NS, gnss_measurements, imu_samples, seconds, stamp
from mcvo.simulation.world import World

LORRY_SIZE = 24.0, 16.0
"""The width and height of the lorry's wall in metres, enough to fill a camera's view."""
_IMAGE_LATENCY_S = 0.02
"""Seconds from an exposure to its image's arrival, so that the IMU runs ahead as on a vehicle."""
_GAIN_SPREAD = 0.15
"""The largest relative deviation of a camera's gain, so that no two are equally bright."""
_MAX_THREADS = 8
"""The most rendering threads, which also bounds the images that are rendered ahead."""
_BANDS = 7
"""The number of renderings over a rolling shutter's readout, from which its rows are blended."""
_BLUR_SAMPLES = np.array([-0.4, -0.2, 0.2, 0.4])
"""The moments rendered besides the middle one, as shares of the exposure time."""


class Flight:
    """An iterable of a scenario's measurements in arrival order; images are rendered as needed.

    Rendering is the only slow part. To try many faults and sensors on one flight, keep its
    `frames()` and hand them to the `replay` of flights that differ only in `faults`, `imu`,
    `gnss`, `stale` or a shorter `duration`.
    """

    def __init__(self, scenario: Scenario | None = None) -> None:
        scenario = scenario or Scenario()
        self.scenario = scenario
        self.rig = scenario.rig
        """The rig as the calibration file states it. `scenario.rig` is the true one."""
        if scenario.stale:
            self.rig = stale_rig(scenario.rig, scenario.stale, scenario.seed)
        self.mounts = TrueMounts(scenario)
        self.origin = (scenario.gnss or Gnss()).origin
        """Latitude, longitude and ellipsoidal height of the map frame."""
        self._motion = FlightDynamics(scenario)
        self.frame_count = max(int(np.ceil(self._motion.duration * scenario.rate - 1e-6)), 1)
        """The number of exposures, each of which gives an image per camera."""
        times = np.arange(self.frame_count) / scenario.rate
        self.truth = Trajectory(np.array([stamp(t) for t in times]), self._motion.poses(times))
        """`T_map_body` at the exposures, on the IMU's clock. The map frame is ENU."""
        rng = np.random.default_rng([scenario.seed, 7])
        spread = rng.uniform(-_GAIN_SPREAD, _GAIN_SPREAD, len(self.rig.cameras))
        self._gains = scenario.exposure * (1 + spread)

    def pose_at(self, t_ns: int) -> Pose:
        """Return the exact `T_map_body` at any time."""
        return np.array(self._motion.poses(np.array([seconds(t_ns)]))[0])

    def poses_at(self, t_ns: Ints) -> Floats:
        """Return the exact `T_map_body` (N, 4, 4) at the times (N,)."""
        return self._motion.poses((t_ns - START_NS) / 1e9)

    def __iter__(self) -> Iterator[Measurement]:
        return self.replay(self.frames())

    def frames(self) -> Iterator[Frame]:
        """Yield all images before `Scenario.faults`, rendered a little ahead by threads."""
        default_scene: SceneName = "room" if self.scenario.path == "indoor-loops" else "town"
        scene = self.scenario.scene or default_scene
        threads = min(os.cpu_count() or 1, _MAX_THREADS)
        with ThreadPoolExecutor(threads) as pool:
            preparing = pool.map(Renderer, self.scenario.rig.cameras)
            world = build_world(scene, self.scenario.world_seed)
            renderers = list(preparing)
            pending = deque[Future[Frame]]()
            for t_ns, camera, exposure in self._exposures():
                future = pool.submit(
                    self._frame,
                    world,
                    renderers[camera],
                    exposure=exposure,
                    camera=camera,
                    t_ns=t_ns,
                )
                pending.append(future)
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)

    def replay(self, frames: Iterable[Frame]) -> Iterator[Measurement]:
        """Apply this scenario's faults to rendered frames, and merge in its IMU and GNSS."""
        scenario = self.scenario
        rig = self.scenario.rig
        in_time = (frame for frame in frames if self._exposed_ns(frame) <= self.truth.t_ns[-1])
        images = apply_faults(in_time, scenario.faults, rig, scenario.seed)
        # An image that is stamped too early still arrives after its exposure.
        latency = _IMAGE_LATENCY_S + max(-scenario.faults.stamp_delay, 0.0)
        streams: list[Iterable[tuple[float, Measurement]]] = [
            ((seconds(self._exposed_ns(frame)) + latency, frame) for frame in images)
        ]
        if scenario.imu and rig.imu:
            streams.append(imu_samples(self._motion, rig.imu, scenario.imu, scenario.seed))
        if scenario.gnss:
            streams.append(gnss_measurements(self._motion, rig, scenario.gnss, scenario.seed))
        merged = (measurement for _, measurement in heapq.merge(*streams, key=itemgetter(0)))
        return with_clock_faults(merged, scenario.faults, scenario.rate)

    def lorry_at(self, t: float) -> Pose | None:
        """Return `T_map_lorry`, or None while there is no lorry.

        The wall lies in that frame's x-y plane, centred on its origin.
        """
        lorry = self.scenario.lorry
        if lorry is None or not lorry.covers(t):
            return None
        before, T_map_body = self._motion.poses(lorry.start + np.array([-0.01, 0.0]))
        T = T_map_body @ self.scenario.rig.T_body_cams[0] @ pose(None, (0, 0, lorry.distance))
        velocity = (T_map_body - before)[:3, 3] / 0.01 + lorry.speed * T[:3, 0]
        return np.asarray(pose(None, velocity * (t - lorry.start)) @ T)

    def _exposed_ns(self, frame: Frame) -> int:
        return frame.t_ns + self.rig.cameras[frame.camera].time_shift_ns

    def _exposures(self) -> list[tuple[int, int, int]]:
        """Return each image's stamp, camera, and index among that camera's images, by time."""
        scenario = self.scenario
        exposures = []
        for camera in range(len(self.rig.cameras)):
            phase = scenario.phases[camera] if camera < len(scenario.phases) else 0.0
            rate = scenario.rates[camera] if camera < len(scenario.rates) else scenario.rate
            count = round(self.frame_count * rate / scenario.rate)
            exposures += [(stamp(phase + i / rate), camera, i) for i in range(count)]
        return sorted(exposures)

    def _frame(
        self, world: World, renderer: Renderer, exposure: int, camera: int, t_ns: int
    ) -> Frame:
        scenario = self.scenario
        t = seconds(t_ns)
        is_at_truth_stamp = exposure < self.frame_count and t_ns == self.truth.t_ns[exposure]
        T_map_body = self.truth.poses[exposure] if is_at_truth_stamp else self.pose_at(t_ns)
        axes = world.axes
        if scenario.moving_object and scenario.moving_object.covers(t):
            axes = axes.copy()
            axes[BOARD] = _swaying_board(T_map_body @ scenario.rig.T_body_cams[0], t)
        T_map_lorry = self.lorry_at(t)
        if T_map_lorry is not None:
            axes = axes.copy()
            axes[BOARD] = _panel(T_map_lorry, *LORRY_SIZE)
        T_body_cam = self.mounts.at(t)[camera]
        light = renderer.render(world, T_map_body @ T_body_cam, axes)
        if scenario.readout:
            rows = np.linspace(0, _BANDS - 1, len(light), dtype=np.float32)[:, None]
            poses = self._motion.poses(t + scenario.readout * np.linspace(-0.5, 0.5, _BANDS))
            blended = sum(
                (1 - np.abs(rows - band)).clip(0) * renderer.render(world, T @ T_body_cam, axes)
                for band, T in enumerate(poses)
            )
            light = blended + 0 * light
        elif scenario.exposure_time:
            for T in self._motion.poses(t + scenario.exposure_time * _BLUR_SAMPLES):
                light = light + renderer.render(world, T @ T_body_cam, axes)
            light = light / np.float32(1 + len(_BLUR_SAMPLES))
        rng = np.random.default_rng([scenario.seed, 8, exposure, camera])
        image = renderer.expose(light, self._gains[camera], scenario.image_noise, rng)
        return Frame(t_ns - self.rig.cameras[camera].time_shift_ns, camera, image)


def _swaying_board(T_map_cam: Pose, t: float) -> Floats:
    """Return the `World.axes` of a board that stays about 3 m ahead of a camera, like a vehicle."""
    centre = (1.2 * np.sin(0.7 * t), 0.3 * np.sin(0.5 * t), 3 + 0.3 * np.sin(0.9 * t))
    T_map_board = T_map_cam @ pose(rotation_exp([0, 0.2 * np.sin(0.6 * t), 0]), centre)
    return _panel(T_map_board, 7.0, 5.2)


def _panel(T_map_board: Pose, width: float, height: float) -> Floats:
    """Return the `World.axes` (3, 3) of a rectangle centred in a frame's x-y plane."""
    axes = np.array([[width, 0, -width / 2], [0, height, -height / 2], [0, 0, 0], [0, 0, 1]])
    return np.asarray(T_map_board[:3] @ axes)
