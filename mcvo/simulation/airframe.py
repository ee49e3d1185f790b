"""The parts of the drone that its own cameras see: legs, arms and spinning propellers."""

from functools import lru_cache
from itertools import product

import cv2
import numpy as np

from mcvo.core.arrays import Floats, Image
from mcvo.geometry.poses import pose
from mcvo.rig import Camera, Rig
from mcvo.simulation.renderer import Renderer
from mcvo.simulation.rigs import drone_from_body_rotation
from mcvo.simulation.textures import plaster
from mcvo.simulation.world import Panel, World

_BLADE_POSITIONS = 6
"""Blade angles rendered in advance, over half a revolution. Each image draws one."""
_BLADE_OPACITY = 0.6
"""From 0 to 1. A blade moves during the exposure, so the scene shows through it."""
_NOISE = 2.0
"""The image noise on the airframe in grey levels, as the scenario's default on the scene."""


class Airframe:
    """One camera's view of the airframe. It is a solid model, so it has true stereo disparity."""

    def __init__(self, camera: Camera, rig: Rig) -> None:
        self._renderer = Renderer(camera)
        middle = rig.T_body_cams[:, :3, 3].mean(axis=0)
        T_drone_cam = pose(drone_from_body_rotation(rig)) @ pose(None, -middle) @ camera.T_body_cam
        self._layers = []
        for position in range(_BLADE_POSITIONS):
            paint, mask = _model(position)
            opacity = self._renderer.render(mask, T_drone_cam) / 255
            self._layers.append((self._renderer.render(paint, T_drone_cam), opacity))

    def draw_over(self, image: Image, rng: np.random.Generator) -> Image:
        """Return a copy of the image with the airframe in front, its blades at a random angle."""
        light, opacity = self._layers[rng.integers(_BLADE_POSITIONS)]
        front = self._renderer.expose(light, 1.0, _NOISE, rng)
        return np.asarray(cv2.blendLinear(front, image, opacity, 1 - opacity), np.uint8)


@lru_cache(maxsize=_BLADE_POSITIONS)
def _model(blade_position: int) -> tuple[World, World]:
    """Build the airframe twice: with its paint as the texture, and with its opacity."""
    rng = np.random.default_rng(7)
    parts: list[tuple[Floats, Floats, float, float]] = []
    front_left = np.array([[0.22, 0.2, 0.1], [0.4, 0.26, -0.3], [0.36, 0.33, 0.1]])
    for x, y in product((1, -1), repeat=2):
        hip, foot, hub = front_left * (x, y, 1)
        angle = rng.uniform(0, np.pi) + np.pi * blade_position / _BLADE_POSITIONS
        blade = 0.17 * np.array([np.cos(angle), np.sin(angle), 0])
        top = np.add(hub, (0, 0, 0.03))
        parts.append((hip, foot, 0.014, 1))  # A leg.
        parts.append((hub * (0.2, 0.2, 1), hub, 0.012, 1))  # An arm.
        parts.append((top - blade, top + blade, 0.012, _BLADE_OPACITY))
    painted = []
    masks = []
    for start, end, radius, opacity in parts:
        texture = plaster(rng, (256, 24), 70 if opacity == 1 else 30, marks=60)
        for face in _rod(start, end, radius):
            painted.append(Panel(*face, texture))
            masks.append(Panel(*face, np.full((1, 1), 255 * opacity, np.uint8)))
    return World(painted), World(masks)


def _rod(start: Floats, end: Floats, radius: float) -> list[tuple[Floats, Floats, Floats]]:
    """Return the faces of a square rod, each as the corner and the edges of a `Panel`."""
    along = end - start
    a = np.cross(along, (0, 0, 1))
    b = np.cross(along, a)
    a, b = (radius * v / np.linalg.norm(v) for v in (a, b))
    ring = [a + b, b - a, -a - b, a - b]
    sides = [(start + ring[i], ring[i - 1] - ring[i], along) for i in range(4)]
    return [*sides, (start - a - b, 2 * a, 2 * b), (end - a - b, 2 * b, 2 * a)]
