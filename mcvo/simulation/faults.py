"""Faults that alter or drop finished images, so that one rendering serves many trials."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import cv2
import numpy as np

from mcvo.arrays import Image
from mcvo.measurements import Frame
from mcvo.rig import Rig
from mcvo.simulation.airframe import Airframe
from mcvo.simulation.renderer import Renderer
from mcvo.simulation.scenario import Faults
from mcvo.simulation.sensors import seconds

_GLARE = 235.0
_GLARE_NOISE = 2.0
_STEP_PERIOD = 3.0


def apply_faults(frames: Iterable[Frame], faults: Faults, rig: Rig, seed: int) -> Iterator[Frame]:
    """The frames that survive, as the faults leave them. The given images are never changed."""
    airframes = [Airframe(camera, rig) for camera in rig.cameras] if faults.airframe else []
    for frame in frames:
        index, image = frame.camera, frame.image
        t = seconds(frame.t_ns + rig.cameras[index].time_shift_ns)
        rng = np.random.default_rng([seed, 5, index, frame.t_ns])
        if rng.random() < faults.dropped or any(span.covers(t, index) for span in faults.dead):
            continue
        if airframes:
            image = airframes[index].draw_over(image, rng)
        if faults.exposure_step != 1 and _is_stepped(t, index, seed):
            # Half of the cameras step up into saturation, the others down into the noise.
            factor = faults.exposure_step ** (-1 if index % 2 else 1)
            image = np.asarray(cv2.convertScaleAbs(image, alpha=factor), np.uint8)
        if any(span.covers(t, index) for span in faults.blind):
            image = _glare(Renderer(rig.cameras[index]), rng)
        yield replace(frame, t_ns=frame.t_ns + round(faults.stamp_delay * 1e9), image=image)


def _is_stepped(t: float, camera: int, seed: int) -> bool:
    """Whether an odd number of steps has passed: one a period, at the camera's own moments."""
    first = 1.0 + _STEP_PERIOD * (0.382 * camera % 1)
    latest = max(round((t - first) / _STEP_PERIOD), 0)
    jitter = np.random.default_rng([seed, 6, camera, latest]).uniform(-0.5, 0.5)
    return (latest + int(t >= first + latest * _STEP_PERIOD + jitter)) % 2 == 1


def _glare(renderer: Renderer, rng: np.random.Generator) -> Image:
    light = np.full(renderer.transmission.shape, _GLARE, np.float32)
    return renderer.expose(light, 1.0, _GLARE_NOISE, rng)
