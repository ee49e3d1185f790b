"""Giving each camera a lens of a model that another tool has, by a fit where need be."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from mcvo.core.arrays import Floats
from mcvo.errors import InputError
from mcvo.geometry.poses import pose, rotation_exp
from mcvo.rig import Camera, Lens, Rig

IN_FRONT = math.radians(89)
"""How far off axis a model is used that divides by the depth."""

_MAX_RMS_PX = 0.5
_MAX_ERROR_PX = 3.0
"""A fit past either limit is refused: it would be worse than a mediocre calibration."""
_LIMITS_SIDE_PX = 1000
"""For an image with a longer side than this, the limits grow in proportion."""
_EXACT_PX = 0.005
"""Of fits that are this close, the first model's is taken."""
_GRID = (41, 31)
_MIN_SAMPLES = 50
_UNPROJECTED_PX = 1e4
"""The residual of a ray for which a trial lens has no pixel."""
_TURN_PRIOR_PX = 0.02 / math.radians(1)
"""A turn of a degree costs as much as 0.02 px RMS, since a narrow lens hardly determines it."""


@dataclass(frozen=True)
class LensModel:
    """One of a tool's lens models, under the tool's name for it."""

    name: str
    lens: type[Lens]
    start: tuple[float, ...]
    """The coefficients at which a fit starts."""
    bounds: tuple[tuple[float, float], ...] = ()
    """The ranges that the tool accepts for the first coefficients."""
    max_angle: float = math.pi
    """How far off axis the tool projects."""

    def exact(self, lens: Lens) -> Lens | None:
        """The same lens with this model's number of coefficients, if the model can state it."""
        count = len(self.start)
        if type(lens) is not self.lens or any(lens.coefficients[count:]):
            return None
        values = (*lens.coefficients, *[0.0] * count)[:count]
        ranges = zip(values, self.bounds, strict=False)
        if not all(low <= value <= high for value, (low, high) in ranges):
            return None
        return replace(lens, coefficients=values)


@dataclass(frozen=True)
class _Fit:
    model: LensModel
    lens: Lens
    turn: Floats
    """The rotation vector that takes a ray from the camera's frame to the fitted lens's."""
    rms_px: float
    max_px: float

    def __str__(self) -> str:
        return f"{self.rms_px:.2f} px RMS, {self.max_px:.2f} px at most"


def with_lenses(rig: Rig, tool: str, models: Sequence[LensModel]) -> tuple[Rig, list[str]]:
    """The rig with lenses of a tool's models, and a line for each that is fitted or loses view."""
    converted = [_convert(camera, tool, models) for camera in rig.cameras]
    cameras = tuple(camera for camera, _ in converted)
    return replace(rig, cameras=cameras), [note for _, notes in converted for note in notes]


def _convert(camera: Camera, tool: str, models: Sequence[LensModel]) -> tuple[Camera, list[str]]:
    for model in models:
        if lens := model.exact(camera.lens):
            return replace(camera, lens=lens), [*_lost_view(camera, tool, model)]
    fit = _best_fit(camera, tool, models)
    note = f"{camera.name}: {tool} lacks this {camera.lens.name} lens; fitted {fit.model.name}"
    if fit.turn.any():
        note += f" with the camera turned by {math.degrees(np.linalg.norm(fit.turn)):.2f} degrees"
    T_body_cam = camera.T_body_cam @ pose(rotation_exp(-fit.turn))
    notes = [f"{note}, residual {fit}", *_lost_view(camera, tool, fit.model)]
    return replace(camera, lens=fit.lens, T_body_cam=T_body_cam), notes


def _lost_view(camera: Camera, tool: str, model: LensModel) -> Iterator[str]:
    if _sees_past(camera, model):
        yield f"{camera.name}: {tool}'s {model.name} lens cannot use the view past 180 degrees"


def _sees_past(camera: Camera, model: LensModel) -> bool:
    return model.max_angle <= IN_FRONT and bool((camera.sample_rays[:, 2] < 0).any())


def _best_fit(camera: Camera, tool: str, models: Sequence[LensModel]) -> _Fit:
    """Of the good fits, the closest of those that keep the whole view.

    Only if none is good may the camera turn, which absorbs much of a lens's decentring.
    """
    rays, pixels = _samples(camera)
    if (rays[:, 2] >= math.cos(IN_FRONT)).sum() < _MIN_SAMPLES:
        raise InputError(
            f"{camera.name}: too little of the image is in view to fit a lens for {tool}; "
            "check its intrinsics, mask and field_of_view_deg"
        )
    scale = max(1.0, max(camera.width, camera.height) / _LIMITS_SIDE_PX)
    rms_limit = scale * _MAX_RMS_PX
    limit = scale * _MAX_ERROR_PX
    for may_turn in (False, True):
        fits = [_fit(camera, model, rays, pixels, may_turn) for model in models]
        if good := [fit for fit in fits if fit.rms_px <= rms_limit and fit.max_px <= limit]:
            return min(good, key=lambda f: (_sees_past(camera, f.model), max(f.rms_px, _EXACT_PX)))
    closest = min(fits, key=lambda fit: fit.rms_px)
    raise InputError(
        f"{camera.name}: no lens model of {tool} fits this {camera.lens.name} lens "
        f"({closest.model.name} leaves {closest}; the limits are {rms_limit:.2f} and "
        f"{limit:.2f}); calibrate with one of {tool}'s models, or leave out the rim with "
        "field_of_view_deg"
    )


def _samples(camera: Camera) -> tuple[Floats, Floats]:
    """The rays (N, 3) and pixels (N, 2) of a grid over the part of the image that is used."""
    u, v = np.meshgrid(
        np.linspace(0, camera.width - 1, _GRID[0]).round(),
        np.linspace(0, camera.height - 1, _GRID[1]).round(),
    )
    pixels = np.column_stack([u.ravel(), v.ravel()])
    rays, used = camera.unproject(pixels)
    used &= camera.in_view(rays)
    if camera.mask is not None:
        used &= camera.mask[v.astype(int), u.astype(int)].ravel()
    return rays[used], pixels[used]


def _fit(camera: Camera, model: LensModel, rays: Floats, pixels: Floats, may_turn: bool) -> _Fit:
    """Least squares in pixels, over the lens's parameters and then the turn, if there is one."""
    inside = rays[:, 2] >= math.cos(model.max_angle)
    rays = rays[inside]
    pixels = pixels[inside]
    start = _starting_lens(camera, model)
    count = len(start.parameters)

    def unpack(x: Floats) -> tuple[Lens, Floats]:
        return start.with_parameters(x[:count]), x[count:] if may_turn else np.zeros(3)

    def residuals(x: Floats) -> Floats:
        lens, turn = unpack(x)
        miss = lens.pixels_of(rays @ rotation_exp(turn).T) - pixels
        miss = np.where(np.isfinite(miss), miss, _UNPROJECTED_PX)
        return np.concatenate([miss.ravel() / math.sqrt(len(rays)), _TURN_PRIOR_PX * turn])

    x = np.concatenate([start.parameters, np.zeros(3 * may_turn)])
    bounds = np.tile([-np.inf, np.inf], (len(x), 1))
    bounds[:2, 0] = 0.0
    bounds[4 : 4 + len(model.bounds)] = np.reshape(model.bounds, (-1, 2))
    found = least_squares(residuals, x, bounds=tuple(bounds.T), x_scale="jac", max_nfev=60)
    lens, turn = unpack(found.x)
    projected, valid = lens.project(rays @ rotation_exp(turn).T)
    errors = np.where(valid, np.linalg.norm(projected - pixels, axis=1), np.inf)
    return _Fit(model, lens, turn, float(np.sqrt(np.mean(errors**2))), float(errors.max()))


def _starting_lens(camera: Camera, model: LensModel) -> Lens:
    """A lens of the model that agrees with the camera's at the centre."""
    axis = np.array([[0.0, 0.0, 1.0]])
    unit_lens = model.lens(1.0, 1.0, 0.0, 0.0, model.start)
    focal = np.diag(camera.lens.jacobian(axis)[0] @ np.linalg.inv(unit_lens.jacobian(axis)[0]))
    centre = camera.lens.pixels_of(axis)[0]
    return unit_lens.with_parameters(np.concatenate([np.abs(focal), centre, model.start]))
