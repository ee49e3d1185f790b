"""Surfaces with detail at every scale, none of it repeated. A `texel` is a size in metres."""

import cv2
import numpy as np

from mcvo.core.arrays import Floats, Image

Shape = tuple[int, int]


def fractal(rng: np.random.Generator, shape: Shape, largest: float, growth: float = 1.1) -> Floats:
    """Return noise of about unit variance, in octaves from one texel up to `largest` texels.

    Each octave is `growth` times as strong as the next finer one; 1 is the 1/f of natural images.
    """
    octaves = np.arange(max(int(np.log2(max(largest, 1))), 0) + 1)
    strengths = growth**octaves / np.linalg.norm(growth**octaves)
    total = np.zeros((1, 1), np.float32)
    for octave in octaves[::-1]:
        rows, columns = (int(size >> octave) + 2 for size in shape)
        fresh = np.frombuffer(rng.bytes(rows * columns), np.int8).reshape(rows, columns)
        layer = fresh * np.float32(strengths[octave] / 64)
        if total.size > 1:
            layer += cv2.pyrUp(total)[:rows, :columns]
        total = layer
    return total[: shape[0], : shape[1]]


def ground(rng: np.random.Generator, shape: Shape, texel: float) -> Image:
    """Paint rough grass, smoother bare patches, and scattered objects."""
    half = (shape[0] // 2 + 1, shape[1] // 2 + 1)
    bare = np.clip(6 * fractal(rng, half, 200, growth=1.7) - 1, 0, 1)
    canvas = _grey(95 + 45 * bare + 12 * fractal(rng, half, 500, growth=1.25))
    _scatter(rng, canvas, count=canvas.size // 450)
    for _ in range(5):
        _draw_track(rng, canvas, width=max(round(1.2 / texel), 1))
    rows, columns = shape
    tone = cv2.resize(canvas, None, fx=2, fy=2)[:rows, :columns]
    roughness = cv2.resize(19 - 11 * bare, None, fx=2, fy=2)[:rows, :columns]
    return _grey(tone + roughness * fractal(rng, shape, 16, growth=1.0))


def plaster(rng: np.random.Generator, shape: Shape, tone: float, marks: int = 2500) -> Image:
    """Paint a weathered wall or roof, with a mark for every `marks` texels."""
    canvas = _grey(tone + rng.uniform(7, 14) * fractal(rng, shape, 128))
    _scatter(rng, canvas, count=canvas.size // marks)
    return canvas


def facade(rng: np.random.Generator, shape: Shape, texel: float, tone: float) -> Image:
    """Paint storeys of equal, evenly spaced windows, which differ only behind the glass."""
    canvas = plaster(rng, shape, tone)
    storey, bay, width, height = rng.uniform((2.8, 2.2, 1.0, 1.3), (3.4, 3.2, 1.6, 1.8)) / texel
    bays = max(int(shape[1] / bay), 1)
    for floor in np.arange(shape[0], 0.9 * storey, -storey):
        ledge = canvas[max(int(floor - storey), 0) :][: max(round(0.12 / texel), 1)]
        ledge[:] = ledge * 0.7
        top = int(floor - 0.9 / texel - height)
        for left in ((np.arange(bays) + 0.5) * shape[1] / bays - width / 2).astype(int):
            if rng.random() < 0.9:
                pane = canvas[top : top + int(height), left : left + int(width)]
                _draw_window(rng, pane, frame=max(round(0.07 / texel), 1))
    return canvas


def interior(rng: np.random.Generator, shape: Shape, texel: float, tone: float) -> Image:
    """Paint a pale wall with posters and boards on it."""
    canvas = plaster(rng, shape, tone, marks=6000)
    for _ in range(round(0.5 * canvas.size * texel**2)):
        top, left = rng.integers(shape)
        rows, columns = (rng.uniform(0.2, 1.0, 2) / texel).astype(int)
        poster = canvas[top : top + rows, left : left + columns]
        poster[:] = plaster(rng, (len(poster), poster.shape[1]), rng.uniform(50, 210), marks=300)
    return canvas


def sky(rng: np.random.Generator, directions: Floats) -> Image:
    """Paint clouds above two ranges of hills, along unit directions (rows, columns, 3)."""
    x, y, z = np.moveaxis(directions.astype(np.float32), -1, 0)

    def overhead(noise: Floats, reach: Floats) -> Floats:
        half = len(noise) / 2
        return np.asarray(
            cv2.remap(noise, half * (1 + x * reach), half * (1 + y * reach), cv2.INTER_LINEAR)
        )

    clouds = overhead(fractal(rng, (1024, 1024), 128, growth=1.7), 0.24 / (z.clip(0) + 0.25))
    canvas = 205 - 35 * z + 22 * np.tanh(1.5 * clouds)
    forest = overhead(fractal(rng, (1024, 1024), 16), 0.8 / (1 + z.clip(-0.15)))
    for rise, tone in ((0.07, 155), (0.03, 115)):
        ridge = overhead(fractal(rng, (1024, 1024), 128, 1.8), 0.9 / (np.hypot(x, y) + 1e-6))
        hill = np.clip(0.5 + (rise * (1 + 0.4 * ridge) - z) / 0.003, 0, 1)
        canvas += hill * (tone + 10 * forest - canvas)
    return _grey(canvas)


def _scatter(rng: np.random.Generator, canvas: Image, count: int) -> None:
    """Draw overlapping patches whose sizes follow a power law, as in the dead leaves model."""
    centres = rng.integers(canvas.shape, size=(count, 2))
    radii = np.sort(np.minimum(2.0 / np.sqrt(rng.random(count)), 40))[::-1]
    angles = np.linspace(0, 2 * np.pi, 5, endpoint=False) + rng.uniform(0, 7, (count, 1))
    outlines = np.stack([np.cos(angles), np.sin(angles)], -1) * rng.uniform(0.3, 1.3, (count, 5, 2))
    corners = (16 * (centres[:, None, ::-1] + radii[:, None, None] * outlines)).astype(np.int32)
    tones = canvas[centres[:, 0], centres[:, 1]] * rng.lognormal(-0.05, 0.3, count)
    for outline, tone in zip(corners, tones.tolist(), strict=True):
        cv2.fillPoly(canvas, [outline], (tone,), cv2.LINE_AA, shift=4)


def _draw_track(rng: np.random.Generator, canvas: Image, width: int) -> None:
    start, bend, end = rng.uniform(-0.3, 1.3, (3, 2)) * canvas.shape[::-1]
    s = np.linspace(0, 1, 60)[:, None]
    curve = (1 - s) ** 2 * start + 2 * s * (1 - s) * bend + s**2 * end
    tone = rng.uniform(60, 170)
    cv2.polylines(
        canvas,
        [curve.astype(np.int32)],
        isClosed=False,
        color=(tone,),
        thickness=width,
        lineType=cv2.LINE_AA,
    )


def _draw_window(rng: np.random.Generator, pane: Image, frame: int) -> None:
    rows, columns = pane.shape
    pane[:] = _grey(rng.uniform(35, 80) + 10 * fractal(rng, (rows, columns), 16, growth=1.6))
    pane[: int(rows * max(rng.uniform(-0.8, 0.8), 0))] = rng.integers(110, 190)
    pane[:frame] = pane[-frame:] = pane[:, :frame] = pane[:, -frame:] = 205
    pane[:, columns // 2 : columns // 2 + frame] = 205


def _grey(values: Floats) -> Image:
    return np.clip(values, 0, 255).astype(np.uint8)
