"""Stereo matching along epipolar curves (Schneider 2014, 2.2).

A match must correlate well, be clearly better than the next peak on the curve, be found again by
the search back, and pass the coplanarity test once it has been refined.
"""

from dataclasses import replace

import numpy as np

from mcvo.config import TrackingConfig
from mcvo.core.arrays import Bools, Floats, Pose, isin
from mcvo.core.jit.decorators import inner_kernel, kernel
from mcvo.geometry.epipolar import coplanarity
from mcvo.geometry.poses import inverse
from mcvo.geometry.rays import unit
from mcvo.tracking.camera_tracker import CameraTracker
from mcvo.tracking.features import Features, is_valid_fit, make_features, transfer
from mcvo.tracking.pair_geometry import PairGeometry
from mcvo.tracking.pixel_table import PixelTable, pixel_table, project, rotate
from mcvo.tracking.pyramid import compare, normalize, sample_square, sample_warped, square_grid
from mcvo.tracking.templates import fit_templates
from mcvo.tracking.tiles import tiles_around

_SIZE = 8
"""The side of the correlated patches, which are cut from pyramid level 1."""
_GRID = square_grid(_SIZE)
_STEP_PX = 0.75
_KNOTS = np.linspace(0.0, 1.0, 12)
"""Along a curve, from its far end to the nearest point."""
_FARTHEST = -0.02
"""The inverse distance at the far end, over the nearest point's: just past infinity."""
_MAX_PAST_INFINITY = np.radians(3.0)
"""How much farther an uncertain toe-in may draw the curve."""
_MAX_ACROSS_SIGMA_PX = 0.7
"""Correlation finds nothing farther beside its curve. `mcvo.tracking.epipolar_alignment` moves the curve."""
_MAX_SIGMAS = 3.0
_MAX_SHIFT_PX = 3.0
_COUNTER_PX = 2.5


def match(
    features: Features,
    source: CameraTracker,
    target: CameraTracker,
    config: TrackingConfig,
    geometry: PairGeometry | None = None,
    shifts: Floats | None = None,
) -> Features:
    """Find some of the source camera's `features` in the target's image.

    A match keeps its id and its template, so that both cameras follow the very same spot.
    Without a `geometry`, the rig file's is used. If the target was exposed at another time, the
    features' rays have moved by `shifts` (N, 3) until then.
    """
    geometry = geometry or PairGeometry(
        inverse(target.camera.T_body_cam) @ source.camera.T_body_cam
    )
    sought = features if shifts is None else replace(features, rays=features.rays + shifts)
    pixels, distortion, distinct = _search(sought, source, target, geometry, config)
    matched, found = _fitted(
        sought[distinct], pixels[distinct], distortion[distinct], target, config
    )
    returning = found
    if shifts is not None:
        R = geometry.T_target_source[:3, :3]
        shifts = shifts[isin(features.ids, found.ids)]
        returning = replace(found, rays=unit(found.rays - shifts @ R.T))
    back, _, valid = _search(returning, target, source, geometry.reversed(), config)
    valid &= np.linalg.norm(back - matched.pixels, axis=1) < _COUNTER_PX
    miss, sigma = coplanarity(
        geometry.T_target_source,
        geometry.source_lens.rays(matched),
        matched.covariance,
        geometry.target_lens.rays(found),
        found.covariance,
    )
    pixel = target.camera.pixel_angle
    calibration_sigma = min(geometry.across_sigma, _MAX_ACROSS_SIGMA_PX * pixel)
    allowed = np.sqrt(sigma**2 + (config.epipolar_sigma_px * pixel) ** 2 + calibration_sigma**2)
    return found[valid & (np.abs(miss) < _MAX_SIGMAS * allowed)]


def match_in_band(
    features: Features,
    source: CameraTracker,
    target: CameraTracker,
    geometry: PairGeometry,
    offsets: Floats,
    config: TrackingConfig,
) -> tuple[Features, Features]:
    """The best peak on curves that lie `offsets` radians beside the epipolar ones.

    Returns the features that were found, and their partners. Some of them are false.
    """
    T = geometry.T_target_source
    rays = geometry.source_lens.rays(features)
    normals = unit(np.cross(rays, T[:3, 3] @ T[:3, :3]) + 1e-12)
    distortion = transfer(features, rays, T[:3, :3], target.camera)[1]
    peaks = [
        _peaks(features, rays + offset * normals, distortion, source, target, geometry, config)
        for offset in offsets
    ]
    pixels, heights, _ = map(np.array, zip(*peaks, strict=True))
    best = heights.argmax(axis=0), np.arange(len(features))
    high = heights[best] >= config.min_correlation
    return _fitted(features[high], pixels[best][high], distortion[high], target, config)


def _fitted(
    features: Features,
    pixels: Floats,
    distortion: Floats,
    target: CameraTracker,
    config: TrackingConfig,
) -> tuple[Features, Features]:
    """The features whose templates fit the target's image near `pixels`, and those fits."""
    tiles, offsets = tiles_around(target.pyramid[0], pixels)
    fit = fit_templates(tiles, features.templates, pixels + offsets, distortion @ features.warps)
    fit.pixels[:] -= offsets
    sound = is_valid_fit(fit, pixels, config.min_correlation, _MAX_SHIFT_PX)
    sound &= target.region.contains(fit.pixels)
    features = features[sound]
    found, valid = make_features(
        target.rays, features.ids, features.templates, fit[sound], config.pixel_sigma
    )
    return (features, found) if valid.all() else (features[valid], found[valid])


def _search(
    features: Features,
    source: CameraTracker,
    target: CameraTracker,
    geometry: PairGeometry,
    config: TrackingConfig,
) -> tuple[Floats, Floats, Bools]:
    """The best pixel on each curve, the local distortion, and whether the peak is distinct."""
    rays = geometry.source_lens.rays(features)
    distortion = transfer(features, rays, geometry.T_target_source[:3, :3], target.camera)[1]
    pixels, best, second = _peaks(features, rays, distortion, source, target, geometry, config)
    # The distance between two normalized patches is sqrt(2 - 2 correlation).
    distinct = 1 - best < config.stereo_ratio**2 * (1 - second)
    return pixels, distortion, distinct & (best >= config.min_correlation)


def _peaks(
    features: Features,
    rays: Floats,
    distortion: Floats,
    source: CameraTracker,
    target: CameraTracker,
    geometry: PairGeometry,
    config: TrackingConfig,
) -> tuple[Floats, Floats, Floats]:
    """On the curve of each of the `rays`: the best pixel, its correlation, and the next best."""
    past_infinity = min(_MAX_SIGMAS * geometry.along_sigma, _MAX_PAST_INFINITY)
    farthest = _FARTHEST - past_infinity * config.min_depth_baselines
    knots = farthest + (1 - farthest) * _KNOTS
    curves = _half_size_curves(
        pixel_table(target.camera),
        rays,
        geometry.T_target_source,
        knots / config.min_depth_baselines,
    )
    curves = curves * geometry.target_lens.gain + geometry.target_lens.offset / 2
    pixels, best, second = _correlate(
        source.pyramid[1], target.pyramid[1], features.pixels / 2, _inverses(distortion), curves
    )
    return 2 * pixels, best, second


@kernel
def _half_size_curves(table: PixelTable, rays: Floats, T: Pose, knots: Floats) -> Floats:
    """Polylines (N, knots, 2) on which level 1 shows the rays; NaN where the table has none.

    `knots` are inverse distances, in units of the baseline.
    """
    curves = np.empty((len(rays), len(knots), 2))
    baseline = np.sqrt(T[0, 3] ** 2 + T[1, 3] ** 2 + T[2, 3] ** 2)
    for i in range(len(rays)):
        x, y, z = rotate(T, rays[i, 0], rays[i, 1], rays[i, 2])
        for k in range(len(knots)):
            rho = knots[k] / baseline
            u, v = project(table, x + rho * T[0, 3], y + rho * T[1, 3], z + rho * T[2, 3])
            curves[i, k, 0] = u / 2
            curves[i, k, 1] = v / 2
    return curves


@kernel
def _inverses(M: Floats) -> Floats:
    result = np.empty(M.shape)
    for i in range(len(M)):
        determinant = M[i, 0, 0] * M[i, 1, 1] - M[i, 0, 1] * M[i, 1, 0]
        result[i, 0, 0] = M[i, 1, 1] / determinant
        result[i, 0, 1] = -M[i, 0, 1] / determinant
        result[i, 1, 0] = -M[i, 1, 0] / determinant
        result[i, 1, 1] = M[i, 0, 0] / determinant
    return result


@kernel
def _correlate(
    source: Floats, target: Floats, pixels: Floats, warps: Floats, curves: Floats
) -> tuple[Floats, Floats, Floats]:
    """The highest correlation peak on each curve, its height, and the second peak's height."""
    found = np.zeros((len(pixels), 2))
    best = np.full(len(pixels), -1.0)
    second = np.full(len(pixels), -1.0)
    template = np.empty(_SIZE**2, np.float32)
    patch = np.empty(_SIZE**2, np.float32)
    profile = np.empty((4 * (target.shape[0] + target.shape[1]), 3))
    for i in range(len(pixels)):
        if not sample_warped(source, pixels[i, 0], pixels[i, 1], warps[i], _GRID, template):
            continue
        normalize(template)
        count = _walk(target, template, curves[i], patch, profile)
        for k in range(1, count - 1):
            before = profile[k - 1, 2]
            here = profile[k, 2]
            after = profile[k + 1, 2]
            if here > before and here >= after:
                offset = 0.5 * (after - before) / (2 * here - before - after)
                height = min(here + 0.25 * (after - before) * offset, 0.999)
                second[i] = max(second[i], min(height, best[i]))
                if height > best[i]:
                    best[i] = height
                    for a in range(2):
                        found[i, a] = (
                            profile[k, a] + offset * (profile[k + 1, a] - profile[k - 1, a]) / 2
                        )
    return found, best, second


@inner_kernel
def _walk(image: Floats, template: Floats, curve: Floats, patch: Floats, profile: Floats) -> int:
    """Fill `profile` with (x, y, correlation) in even steps along a curve. Returns the count."""
    count = 0
    along = -2 * _STEP_PX
    for k in range(len(curve) - 1):
        dx = curve[k + 1, 0] - curve[k, 0]
        dy = curve[k + 1, 1] - curve[k, 1]
        length = np.sqrt(dx * dx + dy * dy)
        if not 1e-6 < length < len(profile):
            continue
        while along < length and count < len(profile):
            x = curve[k, 0] + along / length * dx
            y = curve[k, 1] + along / length * dy
            if sample_square(image, x, y, _SIZE, patch):
                profile[count, 0] = x
                profile[count, 1] = y
                profile[count, 2] = compare(patch, template)[2]
                count += 1
            along += _STEP_PX
        along -= length
    return count
