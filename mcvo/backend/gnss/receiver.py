"""Validate a receiver's measurements, and convert them to readings in the map frame."""

from dataclasses import dataclass

import numpy as np
import pymap3d

from mcvo.config import GnssConfig
from mcvo.core.arrays import Floats, Pose
from mcvo.geometry import linear
from mcvo.geometry.poses import orthonormalized, pose
from mcvo.measurements import GnssFix, GnssPose

_MIN_SIGMAS = np.repeat([np.radians(0.005), 0.003], 3)
"""Floors on the deviations of attitude (rad) and position (m), against overconfident units."""
BIAS_CORRELATION_S = 30.0
"""The correlation time of multipath and of the atmosphere's delays, in seconds."""
_BIAS_SPANS_S = np.array([1.0, 1.0, 2 * BIAS_CORRELATION_S])
"""Seconds over which slowly biased fixes count as one: east, north and up. Their horizontal changes
still give heading and scale. In height they would tilt the map, so only the mean counts."""
_RTK_SIGMA = 0.2
"""A receiver that states more metres than this has no fixed ambiguities, whatever its status."""
_UNKNOWN_SIGMA = 1e3
"""The deviation, in metres or radians, that leaves an unknown component without weight."""
_SINGULAR_SHARE = 1e-9
"""A correlation matrix with a smaller eigenvalue is singular but for rounding."""
_MAX_HEIGHT_M = 1e5
"""A fix with a larger height in metres, or with NaN, is taken to have none."""
_MAX_COORDINATE_M = 1e8
"""A pose with a larger coordinate, in metres, cannot be on Earth."""


@dataclass(frozen=True)
class GnssReading:
    """The INS unit's pose with a (6, 6) covariance, or the antenna's position with a (3, 3)."""

    t_ns: int
    T_map_sensor: Pose
    covariance: Floats
    """Inflated, so that correlated readings can be weighted as independent ones."""
    stated_covariance: Floats | None = None
    """The receiver's own covariance, if it differs."""

    @property
    def own_covariance(self) -> Floats:
        """The covariance of this reading alone, without inflation."""
        return self.covariance if self.stated_covariance is None else self.stated_covariance

    @property
    def has_slow_bias(self) -> bool:
        """Whether its error changes only over `BIAS_CORRELATION_S`, as without RTK."""
        return bool(sorted(self.own_covariance.diagonal()[-3:].tolist())[1] > _RTK_SIGMA**2)

    @property
    def is_pose(self) -> bool:
        """Whether the rotation is measured too."""
        return len(self.covariance) == 6

    @property
    def position(self) -> Floats:
        """The sensor's position (3,) in the map frame."""
        return self.T_map_sensor[:3, 3]


class Receiver:
    """Converts measurements. The first good fix is the `origin`, unless the config gives one."""

    def __init__(self, config: GnssConfig) -> None:
        self._config = config
        self._pose_sigmas = np.repeat(
            [np.radians(config.attitude_sigma_deg), config.rtk_sigma_m], 3
        )
        self._fix_sigmas = {1: config.fix_sigma_m / 2, 2: config.rtk_sigma_m}
        """Deviations in metres by status, for a fix without a covariance. Heights get twice
        that."""
        self.origin: tuple[float, float, float] | None = config.origin_wgs84
        self.warnings: dict[str, None] = {}
        self._last_ns: dict[type, int] = {}

    def read(self, measurement: GnssPose | GnssFix) -> GnssReading | None:
        """Return a measurement's reading, or None if it is invalid or repeats the last stamp."""
        reading = (
            self._pose(measurement) if isinstance(measurement, GnssPose) else self._fix(measurement)
        )
        if reading is None:
            return None
        last_ns = self._last_ns.get(type(measurement))
        self._last_ns[type(measurement)] = reading.t_ns
        if last_ns == reading.t_ns:
            return None
        seconds = np.inf if last_ns is None else abs(reading.t_ns - last_ns) / 1e9
        spans = np.full(len(reading.covariance), self._config.correlation_s)
        if reading.has_slow_bias and not reading.is_pose:
            spans = np.maximum(spans, _BIAS_SPANS_S)
        factors = np.sqrt(np.maximum(1.0, spans / seconds))
        t_ns = reading.t_ns + round(self._config.time_shift_s * 1e9)
        covariance = np.outer(factors, factors) * reading.covariance
        return GnssReading(t_ns, reading.T_map_sensor, covariance, reading.covariance)

    def _pose(self, measurement: GnssPose) -> GnssReading | None:
        T = measurement.T_map_ins
        if not np.abs(T).max() < _MAX_COORDINATE_M or np.linalg.det(T[:3, :3]) < 0.5:
            self.warnings["some GNSS poses are not valid poses, and are left out"] = None
            return None
        covariance = self._sanitized_covariance(
            measurement.covariance, self._pose_sigmas, _MIN_SIGMAS
        )
        return GnssReading(measurement.t_ns, orthonormalized(T), covariance)

    def _fix(self, fix: GnssFix) -> GnssReading | None:
        on_earth = abs(fix.latitude) <= 90 and abs(fix.longitude) <= 360
        if fix.status < 0 or not on_earth or fix.latitude == fix.longitude == 0:
            return None
        has_height = abs(fix.height) < _MAX_HEIGHT_M
        if self.origin is None and not has_height:
            return None
        self.origin = self.origin or (fix.latitude, fix.longitude, fix.height)
        height = fix.height if has_height else self.origin[2]
        position = pymap3d.geodetic2enu(fix.latitude, fix.longitude, height, *self.origin)
        horizontal_sigma = self._fix_sigmas.get(fix.status, self._config.fix_sigma_m)
        default_sigmas = horizontal_sigma * np.array([1.0, 1.0, 2.0])
        stated = np.zeros((3, 3)) if fix.covariance is None else fix.covariance
        covariance = self._sanitized_covariance(stated, default_sigmas, _MIN_SIGMAS[3:])
        covariance[2, 2] += 0.0 if has_height else _UNKNOWN_SIGMA**2
        return GnssReading(fix.t_ns, pose(None, position), covariance)

    def _sanitized_covariance(
        self, covariance: Floats, default_sigmas: Floats, min_sigmas: Floats
    ) -> Floats:
        """Return a positive definite covariance with at least the `min_sigmas`.

        A variance of zero or NaN is unstated, and gets the default. A negative one is unknown.
        """
        variances = covariance.diagonal()
        unstated = np.isnan(variances) | (variances == 0)
        if unstated.any():
            warning = "the GNSS unit states no accuracy at times; a usual one is assumed"
            self.warnings[warning] = None
        is_valid = np.abs(covariance).max() <= _UNKNOWN_SIGMA**2 and not unstated.any()
        if not (is_valid and _is_regular(covariance)):
            variances = np.where(variances < 0, np.inf, variances)
            variances = np.where(unstated, default_sigmas**2, variances)
            covariance = np.diag(np.minimum(variances, _UNKNOWN_SIGMA**2))
        shortfall = np.maximum(min_sigmas**2 - covariance.diagonal(), 0)
        return np.asarray((covariance + covariance.T) / 2 + np.diag(shortfall))


def _is_regular(covariance: Floats) -> bool:
    """Return whether a covariance is positive definite by more than rounding errors."""
    margin = np.diag(_SINGULAR_SHARE * covariance.diagonal())
    return linear.is_positive_definite((covariance + covariance.T) / 2 - margin)
