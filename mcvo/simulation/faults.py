"""Faults that alter or drop finished images, so that one rendering serves many trials."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import cv2
import numpy as np

from mcvo.core.arrays import Floats, Image
from mcvo.geometry.poses import inverse
from mcvo.geometry.rays import unit
from mcvo.measurements import Frame, Measurement
from mcvo.rig import Camera, Rig
from mcvo.simulation.airframe import Airframe
from mcvo.simulation.renderer import Renderer
from mcvo.simulation.scenario import Faults
from mcvo.simulation.sensors import seconds

_GLARE = 235.0
_GLARE_NOISE = 2.0
_STEP_PERIOD = 3.0
_WILD_STAMP_S = 5.0
_DOTS = 25_000
"""All round. A view of 80 by 65 degrees has 3,000 of them."""
_DOT_DISTANCE = 2.5
_DOT_SIGMA_PX = 1.1


def apply_faults(frames: Iterable[Frame], faults: Faults, rig: Rig, seed: int) -> Iterator[Frame]:
    """The frames that survive, as the faults leave them. The given images are never changed."""
    airframes = [Airframe(camera, rig) for camera in rig.cameras] if faults.airframe else []
    dots = [1 + faults.projector * _dots(camera, rig) for camera in rig.cameras if faults.projector]
    for frame in frames:
        index = frame.camera
        image = frame.image
        t = seconds(frame.t_ns + rig.cameras[index].time_shift_ns)
        rng = np.random.default_rng([seed, 5, index, frame.t_ns])
        if rng.random() < faults.dropped or any(span.covers(t, index) for span in faults.dead):
            continue
        if faults.projector:
            image = np.asarray(cv2.multiply(image, dots[index], dtype=cv2.CV_8U), np.uint8)
        if airframes:
            image = airframes[index].draw_over(image, rng)
        if faults.exposure_step != 1 and _is_stepped(t, index, seed):
            # Half of the cameras step up into saturation, the others down into the noise.
            factor = faults.exposure_step ** (-1 if index % 2 else 1)
            image = np.asarray(cv2.convertScaleAbs(image, alpha=factor), np.uint8)
        if any(span.covers(t, index) for span in faults.blind):
            image = _glare(Renderer(rig.cameras[index]), rng)
        yield replace(frame, t_ns=frame.t_ns + round(faults.stamp_delay * 1e9), image=image)


def with_clock_faults(
    measurements: Iterable[Measurement], faults: Faults, rate: float
) -> Iterator[Measurement]:
    """With the wild stamps of images, and the step of the clock. `rate` is that of the images."""
    for measurement in measurements:
        t = seconds(measurement.t_ns)
        step = 0.0
        if faults.clock_step and t >= faults.clock_step.time:
            step += faults.clock_step.size
        is_wild = any(abs(t - wild) < 0.5 / rate for wild in faults.wild_stamps)
        if is_wild and isinstance(measurement, Frame):
            step += _WILD_STAMP_S
        yield (
            replace(measurement, t_ns=measurement.t_ns + round(step * 1e9)) if step else measurement
        )


def _dots(camera: Camera, rig: Rig) -> Floats:
    """(height, width) With peaks of 1 where the dots of a projector beside camera 0 appear.

    The scene's depth is not known here, so all dots lie at one distance.
    """
    rays = unit(np.random.default_rng(0).normal(size=(_DOTS, 3)))
    T_cam_first = inverse(camera.T_body_cam) @ rig.T_body_cams[0]
    points = _DOT_DISTANCE * rays @ T_cam_first[:3, :3].T + T_cam_first[:3, 3]
    pixels, visible = camera.project(unit(points))
    fine = np.zeros((4 * camera.height, 4 * camera.width), np.float32)
    u, v = (4 * pixels[visible] + 2).astype(int).clip(0, np.array(fine.shape[::-1]) - 1).T
    sigma = 4 * _DOT_SIGMA_PX
    fine[v, u] = 2 * np.pi * sigma**2
    blurred = cv2.GaussianBlur(fine, (0, 0), sigma)
    return np.asarray(cv2.resize(blurred, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA))


def _is_stepped(t: float, camera: int, seed: int) -> bool:
    """Whether an odd number of steps has passed: one a period, at the camera's own moments."""
    first = 1.0 + _STEP_PERIOD * (0.382 * camera % 1)
    latest = max(round((t - first) / _STEP_PERIOD), 0)
    jitter = np.random.default_rng([seed, 6, camera, latest]).uniform(-0.5, 0.5)
    return (latest + int(t >= first + latest * _STEP_PERIOD + jitter)) % 2 == 1


def _glare(renderer: Renderer, rng: np.random.Generator) -> Image:
    light = np.full(renderer.transmission.shape, _GLARE, np.float32)
    return renderer.expose(light, 1.0, _GLARE_NOISE, rng)
