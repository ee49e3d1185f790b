"""Stereo matching along epipolar curves (Schneider 2014, 2.2).

A match must correlate well, be clearly better than the next peak on the curve, be found again by
the reverse search, and pass the coplanarity test once it has been refined.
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
from mcvo.tracking.features import Features, is_valid_fit, make_features, predict_in_view
from mcvo.tracking.pair_geometry import PairGeometry
from mcvo.tracking.pixel_table import PixelTable, pixel_table, project, rotate
from mcvo.tracking.pyramid import compare, normalize, sample_square, sample_warped, square_grid
from mcvo.tracking.templates import fit_templates
from mcvo.tracking.tiles import tiles_around

_SIZE = 8
"""The side of the correlated patches in pixels of pyramid level 1. A row is one SIMD vector."""
_GRID = square_grid(_SIZE)
_STEP_PX = 0.75
"""The step along a curve in pixels of level 1. Below one, it does not skip a correlation peak."""
_KNOTS = np.linspace(0.0, 1.0, 12)
"""The vertices of a curve's polyline, as fractions from its far end to its near end."""
_FAR_INVERSE_DISTANCE = -0.02
"""The inverse distance at the far end, relative to the near end's: just past infinity."""
_MAX_PAST_INFINITY_RAD = np.radians(3.0)
"""The largest angle by which an uncertain toe-in extends a curve past infinity."""
_MAX_ACROSS_SIGMA_PX = 0.7
"""The cap on the calibration's sigma across a curve, in pixels. Correlation finds nothing farther
from the curve; `mcvo.tracking.epipolar_alignment` moves the curve instead."""
_MAX_SIGMAS = 3.0
"""Standard deviations allowed in the coplanarity test, and searched past infinity."""
_MAX_SHIFT_PX = 3.0
"""Pixels by which the template fit may move from the correlation peak before the two disagree."""
_CROSS_CHECK_PX = 2.5
"""Pixels by which the reverse search may miss the source feature: about one pixel of level 1."""


def match(
    features: Features,
    source: CameraTracker,
    target: CameraTracker,
    config: TrackingConfig,
    geometry: PairGeometry | None = None,
    shifts: Floats | None = None,
) -> Features:
    """Find some of the source camera's `features` in the target's image.

    A match keeps its id and its template, so that both cameras track the same scene point.
    Without a `geometry`, the rig file's is used. If the target was exposed at another time, the
    features' rays have moved by `shifts` (N, 3) until then.
    """
    if geometry is None:
        geometry = PairGeometry(inverse(target.camera.T_body_cam) @ source.camera.T_body_cam)
    queries = features if shifts is None else replace(features, rays=features.rays + shifts)
    pixels, distortion, distinct = _search(
        queries, source=source, target=target, geometry=geometry, config=config
    )
    matched, found = _refine(
        queries[distinct], pixels[distinct], distortion[distinct], target=target, config=config
    )

    # Cross-check: the search from the target must lead back to the source feature.
    reverse_queries = found
    if shifts is not None:
        R = geometry.T_target_source[:3, :3]
        shifts = shifts[isin(features.ids, found.ids)]
        reverse_queries = replace(found, rays=unit(found.rays - shifts @ R.T))
    reverse_pixels, _, valid = _search(
        reverse_queries, source=target, target=source, geometry=geometry.reversed(), config=config
    )
    valid &= np.linalg.norm(reverse_pixels - matched.pixels, axis=1) < _CROSS_CHECK_PX

    residuals, sigma = coplanarity(
        geometry.T_target_source,
        geometry.source_lens.rays(matched),
        matched.covariance,
        geometry.target_lens.rays(found),
        found.covariance,
    )
    pixel_angle = target.camera.pixel_angle
    calibration_sigma = min(geometry.across_sigma, _MAX_ACROSS_SIGMA_PX * pixel_angle)
    epipolar_sigma = config.epipolar_sigma_px * pixel_angle
    total_sigma = np.sqrt(sigma**2 + epipolar_sigma**2 + calibration_sigma**2)
    return found[valid & (np.abs(residuals) < _MAX_SIGMAS * total_sigma)]


def match_in_band(
    features: Features,
    source: CameraTracker,
    target: CameraTracker,
    geometry: PairGeometry,
    offsets: Floats,
    config: TrackingConfig,
) -> tuple[Features, Features]:
    """Match at the best peak of all curves that lie `offsets` radians beside the epipolar one.

    Return the features that were matched, and their matches in the target. Some are outliers.
    """
    T = geometry.T_target_source
    rays = geometry.source_lens.rays(features)
    normals = unit(np.cross(rays, T[:3, 3] @ T[:3, :3]) + 1e-12)
    distortion = predict_in_view(features, rays, T[:3, :3], target.camera)[1]
    peaks = [
        _peaks(
            features,
            rays + offset * normals,
            distortion,
            source=source,
            target=target,
            geometry=geometry,
            config=config,
        )
        for offset in offsets
    ]
    pixels, heights, _ = map(np.array, zip(*peaks, strict=True))
    best = heights.argmax(axis=0), np.arange(len(features))
    high = heights[best] >= config.min_correlation
    return _refine(
        features[high], pixels[best][high], distortion[high], target=target, config=config
    )


def _refine(
    features: Features,
    pixels: Floats,
    distortion: Floats,
    target: CameraTracker,
    config: TrackingConfig,
) -> tuple[Features, Features]:
    """Fit templates in the target near `pixels`. Return the valid sources and their matches."""
    tiles, offsets = tiles_around(target.pyramid[0], pixels)
    fit = fit_templates(tiles, features.templates, pixels + offsets, distortion @ features.warps)
    fit.pixels[:] -= offsets
    is_valid = is_valid_fit(fit, pixels, config.min_correlation, _MAX_SHIFT_PX)
    is_valid &= target.region.contains(fit.pixels)
    features = features[is_valid]
    found, valid = make_features(
        target.rays, features.ids, features.templates, fit[is_valid], pixel_sigma=config.pixel_sigma
    )
    return (features, found) if valid.all() else (features[valid], found[valid])


def _search(
    features: Features,
    source: CameraTracker,
    target: CameraTracker,
    geometry: PairGeometry,
    config: TrackingConfig,
) -> tuple[Floats, Floats, Bools]:
    """Return each curve's best pixel, the local distortion, and whether the peak is distinct."""
    rays = geometry.source_lens.rays(features)
    distortion = predict_in_view(features, rays, geometry.T_target_source[:3, :3], target.camera)[1]
    pixels, best, second = _peaks(
        features, rays, distortion, source=source, target=target, geometry=geometry, config=config
    )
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
    """Return the best pixel on each ray's curve, its correlation, and the second peak's."""
    past_infinity = min(_MAX_SIGMAS * geometry.along_sigma, _MAX_PAST_INFINITY_RAD)
    farthest = _FAR_INVERSE_DISTANCE - past_infinity * config.min_depth_baselines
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
    """Return the rays' epipolar curves on level 1, as polylines (N, knots, 2).

    `knots` are inverse distances, in units of the baseline. A vertex outside the table is NaN.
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
    """Invert matrices (N, 2, 2)."""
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
    """Return each curve's highest correlation peak, its height, and the second peak's height."""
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
        count = _correlate_along(target, template, curves[i], patch, profile)
        for k in range(1, count - 1):
            before = profile[k - 1, 2]
            here = profile[k, 2]
            after = profile[k + 1, 2]
            if here > before and here >= after:
                # Refine the peak with a parabola through the three samples.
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
def _correlate_along(
    image: Floats, template: Floats, curve: Floats, patch: Floats, profile: Floats
) -> int:
    """Fill `profile` with (x, y, correlation) in even steps along a curve. Return the count."""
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
