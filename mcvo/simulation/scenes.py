"""The scenes to fly in. The last panel of each is a loose board, which a flight may move about."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from mcvo.core.arrays import Floats, Image
from mcvo.geometry.rays import unit
from mcvo.simulation import textures
from mcvo.simulation.scenario import SceneName
from mcvo.simulation.world import Panel, World

BOARD = -1
"""The index of the loose board among a world's panels. It has no size until it is placed."""

_Edges = tuple[Floats, Floats, Floats]
_Painter = Callable[[textures.Shape], Image]
_SUNLIGHT = (1.0, 0.85, 0.7, 0.8, 0.95)
"""The relative brightness of the south, east, north and west walls, and of the roof."""
_SKY_DISTANCE = 1e4
"""Half the width of the sky's box in metres; beyond all other panels."""


@lru_cache(maxsize=3)
def build_world(scene: SceneName, seed: int) -> World:
    """Build a scene. The same name and seed give the same world."""
    rng = np.random.default_rng([seed, 2])
    panels = list(_room(rng) if scene == "room" else _town(rng, twins=scene == "twins"))
    nowhere = np.zeros(3)
    board = Panel(nowhere, nowhere, nowhere, textures.plaster(rng, (512, 512), 125, marks=100))
    return World([*panels, board])


def _town(rng: np.random.Generator, twins: bool) -> Iterator[Panel]:
    """Yield two buildings in a yard of about 64 x 48 m, others round it, the ground and the sky."""
    west = _building(rng, (-14, 0), (8, 9, 11), texel=0.02)
    east = _building(rng, (14, 0), (8, 8, 8), texel=0.02)
    yield from west
    if twins:
        east = [replace(panel, corner=np.add(panel.corner, (28, 0, 0))) for panel in west]
    yield from east
    for angle in np.linspace(0, 2 * np.pi, 11, endpoint=False) + rng.uniform(0, 7):
        size = rng.uniform((8, 8, 5), (16, 14, 18))
        direction = np.array([np.cos(angle), np.sin(angle)])
        edge = direction / np.abs(direction).max() * ((32, 24) + size[:2] / 2)
        yield from _building(rng, edge * rng.uniform(1, 1.35), size, texel=0.035)
    for east_west, north_south, texel in ((96, 80, 0.025), (400, 400, 0.25), (4000, 4000, 4.0)):
        *_, top = _faces((0, 0), (east_west, north_south, 0))
        yield _painted(top, texel, partial(textures.ground, rng, texel=texel))
    yield from _sky(rng)


def _building(
    rng: np.random.Generator, centre: ArrayLike, size: ArrayLike, texel: float
) -> list[Panel]:
    tone = rng.uniform(120, 190)
    *walls, roof = _faces(centre, size)
    panels = [
        _painted(wall, texel, partial(textures.facade, rng, texel=texel, tone=tone * light))
        for wall, light in zip(walls, _SUNLIGHT, strict=False)
    ]
    return [*panels, _painted(roof, 0.06, partial(textures.plaster, rng, tone=90, marks=500))]


def _room(rng: np.random.Generator) -> Iterator[Panel]:
    """Yield a room of 10 x 8 x 4 m, with cupboards and crates along the walls."""
    texel = 0.006
    paint = partial(textures.interior, rng, texel=texel)
    for face, light in zip(_faces((0, 0), (10, 8, 4)), _SUNLIGHT, strict=True):
        yield _painted(_from_behind(face), texel, partial(paint, tone=190 * light))
    *_, floor = _faces((0, 0), (10, 8, 0))
    yield _painted(floor, texel, partial(textures.plaster, rng, tone=100, marks=900))
    for centre in ((-4.4, -2.5), (-4.4, 1.5), (4.4, 2.8), (4.4, -1), (1, 3.4), (-1.5, -3.4)):
        tone = rng.uniform(80, 180)
        size = rng.uniform((0.6, 0.6, 0.6), (1.1, 1.1, 2.2))
        for face, light in zip(_faces(centre, size), _SUNLIGHT, strict=True):
            yield _painted(face, texel, partial(paint, tone=tone * light))


def _sky(rng: np.random.Generator) -> Iterator[Panel]:
    """Yield a box round the camera that reaches from the zenith to well below the horizon."""
    steps = (np.arange(512) + 0.5) / 512
    faces = [
        (corner - (0, 0, 0.3 * _SKY_DISTANCE), across, down)
        for corner, across, down in map(
            _from_behind, _faces((0, 0), np.multiply((2, 2, 1), _SKY_DISTANCE))
        )
    ]
    points = [c + steps[None, :, None] * a + steps[:, None, None] * d for c, a, d in faces]
    pictures = np.split(textures.sky(rng, unit(np.concatenate(points))), len(faces))
    for face, picture in zip(faces, pictures, strict=True):
        yield Panel(*face, picture, at_infinity=True)


def _faces(centre: ArrayLike, size: ArrayLike) -> list[_Edges]:
    """Return the outer faces of a box on the ground: south, east, north, west and top."""
    x, y, z = np.diag(np.asarray(size, float))
    top = np.append(centre, 0) - (x + y) / 2 + z
    walls = [(top, x, -z), (top + x, y, -z), (top + x + y, -x, -z), (top + y, -y, -z)]
    return [*walls, (top + y, x, -y)]


def _from_behind(face: _Edges) -> _Edges:
    corner, across, down = face
    return corner + across, -across, down


def _painted(face: _Edges, texel: float, paint: _Painter) -> Panel:
    columns, rows = (round(float(np.linalg.norm(edge)) / texel) for edge in face[1:])
    return Panel(*face, paint((rows, columns)))
