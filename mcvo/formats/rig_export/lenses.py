"""Converting each camera's lens to a model of another tool, by a fit where necessary."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from mcvo.core.arrays import Floats
from mcvo.errors import InputError
from mcvo.geometry.poses import pose, rotation_exp
from mcvo.rig import Camera, Lens, Rig

MAX_PINHOLE_ANGLE = math.radians(89)
"""In radians: how far off axis a model that divides by the depth is used."""

_MAX_RMS_PX = 0.5
"""In pixels. A fit with a larger RMS error is refused, as worse than a mediocre calibration."""
_MAX_ERROR_PX = 3.0
"""In pixels. A fit with a larger error at any sample is refused too."""
_LIMITS_SIDE_PX = 1000
"""In pixels. For an image with a longer side than this, both limits grow in proportion."""
_EXACT_PX = 0.005
"""In pixels RMS. Fits this close count as equally good, so the first model's is taken."""
_GRID = (41, 31)
"""The columns and rows of the grid of pixels to which a lens is fitted."""
_MIN_SAMPLES = 50
"""The fewest grid points in front of the camera, well above a lens's number of parameters."""
_UNPROJECTED_PX = 1e4
"""The residual, in pixels, of a ray that a trial lens cannot project."""
_ROTATION_PRIOR_PX = 0.02 / math.radians(1)
"""In pixels per radian. A degree costs 0.02 px RMS, as a narrow lens hardly determines it."""


@dataclass(frozen=True)
class LensModel:
    """One of a tool's lens models, under the tool's name for it."""

    name: str
    lens: type[Lens]
    start: tuple[float, ...]
    """The coefficients at which a fit starts."""
    bounds: tuple[tuple[float, float], ...] = ()
    """The ranges that the tool accepts for the leading coefficients."""
    max_angle: float = math.pi
    """How far off axis the tool projects, in radians."""

    def exact(self, lens: Lens) -> Lens | None:
        """Return the same lens with this model's number of coefficients, if that is exact."""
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
    rotation: Floats
    """The rotation vector that takes a ray from the camera's frame to the fitted lens's."""
    rms_px: float
    max_px: float

    def __str__(self) -> str:
        return f"{self.rms_px:.2f} px RMS, {self.max_px:.2f} px at most"


def convert_lenses(rig: Rig, tool: str, models: Sequence[LensModel]) -> tuple[Rig, list[str]]:
    """Return the rig with a tool's lens models, and notes on fitted lenses and lost view."""
    converted = [_convert(camera, tool, models) for camera in rig.cameras]
    cameras = tuple(camera for camera, _ in converted)
    return replace(rig, cameras=cameras), [note for _, notes in converted for note in notes]


def _convert(camera: Camera, tool: str, models: Sequence[LensModel]) -> tuple[Camera, list[str]]:
    """Return a camera with an exactly equal lens or else a fitted one, and the notes on it."""
    for model in models:
        lens = model.exact(camera.lens)
        if lens:
            return replace(camera, lens=lens), [*_lost_view_notes(camera, tool, model)]
    fit = _best_fit(camera, tool, models)
    note = f"{camera.name}: {tool} lacks this {camera.lens.name} lens; fitted {fit.model.name}"
    if fit.rotation.any():
        degrees = math.degrees(np.linalg.norm(fit.rotation))
        note += f" with the camera turned by {degrees:.2f} degrees"
    T_body_cam = camera.T_body_cam @ pose(rotation_exp(-fit.rotation))
    notes = [f"{note}, residual {fit}", *_lost_view_notes(camera, tool, fit.model)]
    return replace(camera, lens=fit.lens, T_body_cam=T_body_cam), notes


def _lost_view_notes(camera: Camera, tool: str, model: LensModel) -> Iterator[str]:
    if _loses_view(camera, model):
        yield f"{camera.name}: {tool}'s {model.name} lens cannot use the view past 180 degrees"


def _loses_view(camera: Camera, model: LensModel) -> bool:
    """Return whether a camera has rays past 90 degrees off axis that a model cannot project."""
    return model.max_angle <= MAX_PINHOLE_ANGLE and bool((camera.sample_rays[:, 2] < 0).any())


def _best_fit(camera: Camera, tool: str, models: Sequence[LensModel]) -> _Fit:
    """Return the closest fit within the limits, preferring those that keep the whole view.

    Only if none is within them may the camera rotate, which absorbs much of a lens's decentring.
    """
    rays, pixels = _samples(camera)
    if (rays[:, 2] >= math.cos(MAX_PINHOLE_ANGLE)).sum() < _MIN_SAMPLES:
        raise InputError(
            f"{camera.name}: too little of the image is in view to fit a lens for {tool}; "
            "check its intrinsics, mask and field_of_view_deg"
        )
    scale = max(1.0, max(camera.width, camera.height) / _LIMITS_SIDE_PX)
    rms_limit = scale * _MAX_RMS_PX
    limit = scale * _MAX_ERROR_PX
    for may_rotate in (False, True):
        fits = [_fit(camera, model, rays, pixels, may_rotate=may_rotate) for model in models]
        good = [fit for fit in fits if fit.rms_px <= rms_limit and fit.max_px <= limit]
        if good:
            return min(
                good, key=lambda fit: (_loses_view(camera, fit.model), max(fit.rms_px, _EXACT_PX))
            )
    closest = min(fits, key=lambda fit: fit.rms_px)
    raise InputError(
        f"{camera.name}: no lens model of {tool} fits this {camera.lens.name} lens "
        f"({closest.model.name} leaves {closest}; the limits are {rms_limit:.2f} and "
        f"{limit:.2f}); calibrate with one of {tool}'s models, or leave out the rim with "
        "field_of_view_deg"
    )


def _samples(camera: Camera) -> tuple[Floats, Floats]:
    """Return the rays (N, 3) and pixels (N, 2) of a grid over the used part of the image."""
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


def _fit(camera: Camera, model: LensModel, rays: Floats, pixels: Floats, may_rotate: bool) -> _Fit:
    """Fit a model by least squares in pixels, over its parameters and an optional rotation."""
    inside = rays[:, 2] >= math.cos(model.max_angle)
    rays = rays[inside]
    pixels = pixels[inside]
    start = _starting_lens(camera, model)
    count = len(start.parameters)

    def unpack(x: Floats) -> tuple[Lens, Floats]:
        rotation = x[count:] if may_rotate else np.zeros(3)
        return start.with_parameters(x[:count]), rotation

    def residuals(x: Floats) -> Floats:
        lens, rotation = unpack(x)
        errors = lens.pixels_of(rays @ rotation_exp(rotation).T) - pixels
        errors = np.where(np.isfinite(errors), errors, _UNPROJECTED_PX)
        return np.concatenate(
            [errors.ravel() / math.sqrt(len(rays)), _ROTATION_PRIOR_PX * rotation]
        )

    rotation_size = 3 if may_rotate else 0
    x = np.concatenate([start.parameters, np.zeros(rotation_size)])
    bounds = np.tile([-np.inf, np.inf], (len(x), 1))
    bounds[:2, 0] = 0.0
    bounds[4 : 4 + len(model.bounds)] = np.reshape(model.bounds, (-1, 2))
    solution = least_squares(residuals, x, bounds=tuple(bounds.T), x_scale="jac", max_nfev=60)
    lens, rotation = unpack(solution.x)
    projected, valid = lens.project(rays @ rotation_exp(rotation).T)
    errors = np.where(valid, np.linalg.norm(projected - pixels, axis=1), np.inf)
    return _Fit(
        model=model,
        lens=lens,
        rotation=rotation,
        rms_px=float(np.sqrt(np.mean(errors**2))),
        max_px=float(errors.max()),
    )


def _starting_lens(camera: Camera, model: LensModel) -> Lens:
    """Return a lens of the model that agrees with the camera's at the centre."""
    axis = np.array([[0.0, 0.0, 1.0]])
    unit_lens = model.lens(1.0, 1.0, 0.0, 0.0, model.start)
    focal = np.diag(camera.lens.jacobian(axis)[0] @ np.linalg.inv(unit_lens.jacobian(axis)[0]))
    centre = camera.lens.pixels_of(axis)[0]
    return unit_lens.with_parameters(np.concatenate([np.abs(focal), centre, model.start]))
