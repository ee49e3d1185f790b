"""One camera's pictures of a world: the geometry, then the lens and the sensor.

Textures are filtered anisotropically from mip maps, and pixels on an outline get 16 rays. The tests
hold a spot's centroid within 0.02 px of a brute-force rendering, and an outline's within 0.03 px.
"""

from functools import cache, lru_cache

import cv2
import numpy as np

from mcvo.core.arrays import Floats, Image, Ints, Pose
from mcvo.core.jit.decorators import kernel
from mcvo.geometry.rays import unit
from mcvo.rig import Camera, Lens
from mcvo.simulation.raycast import cast
from mcvo.simulation.shading import TILE
from mcvo.simulation.world import World

_BLUR_PX = 0.5
"""The standard deviation of the lens's Gaussian blur, in pixels."""
_VIGNETTING = 0.4
"""The share of the light that is lost at the widest angle."""
_RIM = np.radians(2.0)
"""The width of the fade at the edge of the image circle, in radians."""
_BLACK_LEVEL = 4.0
"""The grey level that the sensor gives without light."""
_READ_NOISE_SHARE = 0.25
"""Read noise's share of the variance at mid grey.

The rest is shot noise, which grows with the light.
"""
_NOISE_POOL = 1 << 21
"""The number of precomputed normal draws; several images' worth, so that no pattern shows."""


class Renderer:
    """Renders through any lens model. `render` may be called from several threads at once."""

    def __init__(self, camera: Camera) -> None:
        self._shape = camera.height, camera.width
        self._rays, self._tiles, self.transmission = _optics(
            camera.lens, camera.width, camera.height, camera.field_of_view
        )

    def render(self, world: World, T_map_cam: Pose, axes: Floats | None = None) -> Floats:
        """Return the light (height, width) that reaches the lens. `axes` replaces `world.axes`."""
        views, facing = _views(world, world.axes if axes is None else axes, T_map_cam)
        light = np.zeros((len(self._tiles), TILE * TILE), np.float32)
        cast(self._rays, self._tiles, views, world.levels[facing], world.texels, light)
        height, width = self._shape
        rows = light.reshape(-1, -(-width // TILE), TILE, TILE).swapaxes(1, 2)
        return rows.reshape(len(rows) * TILE, -1)[:height, :width]

    def expose(self, light: Floats, gain: float, noise: float, rng: np.random.Generator) -> Image:
        """Convert light to the sensor's image: blurred, vignetted, noisy and clipped to 8 bits."""
        blurred = np.asarray(cv2.GaussianBlur(light, (3, 3), _BLUR_PX), np.float32)
        height, width = self._shape
        image = np.empty(self._shape, np.uint8)
        starts = rng.integers(_NOISE_POOL - width, size=height)
        arriving = blurred * self.transmission
        _digitize(arriving, np.float32(gain), np.float32(noise), _normal_draws(), starts, image)
        return image


def _views(world: World, axes: Floats, T_map_cam: Pose) -> tuple[Floats, Ints]:
    """Return the panels that face the camera, as `raycast` describes them, and their indices."""
    relative = axes.copy()
    relative[~world.at_infinity, :, 2] -= T_map_cam[:3, 3]
    facing = np.flatnonzero(np.linalg.det(relative) > 1e-9)
    a, b, c = np.linalg.inv(T_map_cam[:3, :3].T @ relative[facing]).swapaxes(0, 1)
    width, height = world.sizes[facing].T[..., None]
    rows = [a * width, b * height, c, unit(a), unit(c - a), unit(b), unit(c - b)]
    return np.stack(rows, axis=1).astype(np.float32), facing


@lru_cache(maxsize=16)
def _optics(
    lens: Lens, width: int, height: int, field_of_view: float | None
) -> tuple[Floats, Floats, Floats]:
    """Return the rays and tiles that `cast` takes, and the share of light that each pixel gets."""
    v, u = np.indices((height + -height % TILE, width + -width % TILE), float)
    rays, valid = lens.unproject(np.column_stack([u.ravel(), v.ravel()]))
    rays = rays.reshape(*u.shape, 3)
    valid = valid.reshape(u.shape)
    angle = np.arccos(rays[..., 2].clip(-1, 1))
    widest = field_of_view / 2 if field_of_view else angle[valid].max(initial=0) + _RIM
    fade = np.clip((widest - angle) / _RIM + 0.5, 0, 1) * valid
    transmission = fade**2 * (3 - 2 * fade) * (1 - _VIGNETTING * (angle / widest) ** 2)
    rays[transmission <= 0] = np.nan
    tiled = rays.reshape(-1, TILE, u.shape[1] // TILE, TILE, 3).swapaxes(1, 2)
    tiled = tiled.reshape(-1, TILE, TILE, 3)
    tiles = _describe_tiles(tiled)
    flat = tiled.reshape(len(tiles), -1, 3)
    flat = np.where(np.isnan(flat), tiles[:, :1], flat).swapaxes(1, 2)
    return (
        np.ascontiguousarray(flat, np.float32),
        tiles.astype(np.float32),
        transmission[:height, :width].astype(np.float32),
    )


def _describe_tiles(rays: Floats) -> Floats:
    """Return the `tiles` that `cast` takes, from rays (T, TILE, TILE, 3) that are NaN if unlit."""

    def mean(values: Floats) -> Floats:
        count = np.isfinite(values[..., :1]).sum(axis=(1, 2))
        return np.asarray(np.nansum(values, axis=(1, 2)) / np.maximum(count, 1))

    middle = mean(rays)
    per_column = mean(np.diff(rays, axis=2))
    per_row = mean(np.diff(rays, axis=1))
    lit = middle.any(axis=1)
    middle[lit] = unit(middle[lit])
    pixel = 0.5 * np.hypot(np.linalg.norm(per_column, axis=1), np.linalg.norm(per_row, axis=1))
    radius = np.nan_to_num(np.linalg.norm(rays - middle[:, None, None], axis=-1)).max(axis=(1, 2))
    radii = np.column_stack([np.where(lit, radius + pixel, -1), pixel, 0 * pixel])
    return np.stack([middle, per_column, per_row, radii], axis=1)


@cache
def _normal_draws() -> Floats:
    """Return a pool of standard normal draws, of which each image row takes a random stretch.

    Drawing new noise for each image would cost more than rendering it.
    """
    return np.random.default_rng(0).standard_normal(_NOISE_POOL, np.float32)


@kernel
def _digitize(
    light: Floats, gain: np.float32, noise: np.float32, draws: Floats, starts: Ints, image: Image
) -> None:
    """Write `light` to `image` with the gain, read noise, shot noise and black level."""
    read = np.float32(_READ_NOISE_SHARE)
    shot = np.float32((1 - _READ_NOISE_SHARE) / 128)
    for row in range(len(image)):
        stretch = draws[starts[row] :]
        for column in range(image.shape[1]):
            signal = gain * light[row, column]
            value = signal + noise * np.sqrt(read + shot * abs(signal)) * stretch[column]
            image[row, column] = min(max(int(value + np.float32(_BLACK_LEVEL + 0.5)), 0), 255)
