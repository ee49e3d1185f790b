"""The calibration at each keyframe, and which cameras it shows to have moved."""

from dataclasses import replace

import numpy as np

from mcvo.core.arrays import Floats
from mcvo.result import CalibrationLog
from mcvo.rig.calibration import Calibration
from mcvo.self_calibration import CalibratedRig, SensorModel
from mcvo.self_calibration.changes import camera_changes

_STEADY_KEYFRAMES = 60
"""Keyframes in the median that filters transient flexing out of the calibration."""
_CHECK_EVERY = 5
"""Keyframes between two checks for cameras that have moved, which limits their cost."""


class CalibrationHistory:
    """Records the calibration. `latest` is the rig file's until the first keyframe."""

    def __init__(self, model: SensorModel, prior: Calibration) -> None:
        self._model = model
        self.latest = prior
        self._t_ns: list[int] = []
        self._values: list[Floats] = []
        self._sigmas: list[Floats] = []
        self._since_knock = 0
        self.active_warnings: tuple[str, ...] = ()
        """A line for each camera that has moved. It has no figures, so it is logged once."""

    def add(self, t_ns: int, calibration: Calibration) -> None:
        """Record the calibration that was estimated at a keyframe."""
        is_knocked = (calibration.knocks > self.latest.knocks).any()
        self._since_knock = 1 if is_knocked else self._since_knock + 1
        self.latest = calibration
        self._t_ns.append(t_ns)
        self._values.append(calibration.values.astype(np.float32))
        self._sigmas.append(calibration.sigmas.astype(np.float32))
        if self._since_knock % _CHECK_EVERY == 0:
            changes = camera_changes(CalibratedRig(self._model, self.recent_median()))
            self.active_warnings = tuple(
                f"{change.camera} has moved from where the rig file has it"
                for change in changes
                if change.moved
            )

    def recent_median(self) -> Calibration:
        """Return the median of the recent estimates since any knock, which removes transients."""
        count = min(self._since_knock, _STEADY_KEYFRAMES)
        if not count:
            return self.latest
        return replace(self.latest, values=np.median(self._values[-count:], axis=0).astype(float))

    def log(self) -> CalibrationLog:
        """Return the whole history, for the run's folder."""
        shape = (-1, *self.latest.values.shape)
        return CalibrationLog(
            rig=self._model.rig,
            final=self.latest,
            steady=self.recent_median(),
            t_ns=np.array(self._t_ns, np.int64),
            values=np.reshape(self._values, shape),
            sigmas=np.reshape(self._sigmas, shape),
        )
