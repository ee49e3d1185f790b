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
"""The grey level of a blinded camera's image, just below saturation."""
_GLARE_NOISE = 2.0
"""The noise on that image in grey levels, as the scenario's default."""
_STEP_PERIOD_S = 3.0
"""The mean seconds between a camera's exposure steps."""
_WILD_STAMP_S = 5.0
"""Seconds by which `Faults.wild_stamps` are ahead; far beyond any latency or jitter."""
_DOTS = 25_000
"""The projector's dots on the whole sphere. A view of 80 by 65 degrees has 3,000 of them."""
_DOT_DISTANCE_M = 2.5
"""The distance of all dots in metres, typical of a wall indoors."""
_DOT_SIGMA_PX = 1.1
"""The standard deviation of a dot's Gaussian profile, in pixels."""


def apply_faults(frames: Iterable[Frame], faults: Faults, rig: Rig, seed: int) -> Iterator[Frame]:
    """Yield the frames that are not dropped, with the faults applied to copies of their images."""
    airframes = [Airframe(camera, rig) for camera in rig.cameras] if faults.airframe else []
    dots = []
    if faults.projector:
        dots = [1 + faults.projector * _dots(camera, rig) for camera in rig.cameras]
    for frame in frames:
        index = frame.camera
        image = frame.image
        t = seconds(frame.t_ns + rig.cameras[index].time_shift_ns)
        rng = np.random.default_rng([seed, 5, index, frame.t_ns])
        is_dropped = rng.random() < faults.dropped
        if is_dropped or any(span.covers(t, index) for span in faults.dead):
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
    """Apply the faults `wild_stamps` and `clock_step`. `rate` is that of the images, in Hz."""
    for measurement in measurements:
        t = seconds(measurement.t_ns)
        step = 0.0
        if faults.clock_step and t >= faults.clock_step.time:
            step += faults.clock_step.size
        is_misstamped = any(abs(t - wrong_t) < 0.5 / rate for wrong_t in faults.wild_stamps)
        if is_misstamped and isinstance(measurement, Frame):
            step += _WILD_STAMP_S
        if step:
            yield replace(measurement, t_ns=measurement.t_ns + round(step * 1e9))
        else:
            yield measurement


def _dots(camera: Camera, rig: Rig) -> Floats:
    """Return an image (height, width) with a peak of 1 at each dot of a projector at camera 0.

    The scene's depth is not known here, so all dots lie at one distance.
    """
    rays = unit(np.random.default_rng(0).normal(size=(_DOTS, 3)))
    T_cam_first = inverse(camera.T_body_cam) @ rig.T_body_cams[0]
    points = _DOT_DISTANCE_M * rays @ T_cam_first[:3, :3].T + T_cam_first[:3, 3]
    pixels, visible = camera.project(unit(points))
    fine = np.zeros((4 * camera.height, 4 * camera.width), np.float32)
    u, v = (4 * pixels[visible] + 2).astype(int).clip(0, np.array(fine.shape[::-1]) - 1).T
    sigma = 4 * _DOT_SIGMA_PX
    fine[v, u] = 2 * np.pi * sigma**2
    blurred = cv2.GaussianBlur(fine, (0, 0), sigma)
    return np.asarray(cv2.resize(blurred, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA))


def _is_stepped(t: float, camera: int, seed: int) -> bool:
    """Return whether a camera has had an odd number of exposure steps, one in each period."""
    first = 1.0 + _STEP_PERIOD_S * (0.382 * camera % 1)
    latest = max(round((t - first) / _STEP_PERIOD_S), 0)
    jitter = np.random.default_rng([seed, 6, camera, latest]).uniform(-0.5, 0.5)
    return (latest + int(t >= first + latest * _STEP_PERIOD_S + jitter)) % 2 == 1


def _glare(renderer: Renderer, rng: np.random.Generator) -> Image:
    light = np.full(renderer.transmission.shape, _GLARE, np.float32)
    return renderer.expose(light, 1.0, _GLARE_NOISE, rng)
