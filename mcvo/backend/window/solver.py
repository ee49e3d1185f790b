"""One Gauss-Newton step of the window, with the covariances that the other stages need."""

import numpy as np

from mcvo.backend.window.extrinsics_walk import ExtrinsicsRandomWalk
from mcvo.backend.window.state import WindowState
from mcvo.config import Config
from mcvo.core.arrays import Floats
from mcvo.geometry.normal_equations import (
    LinearFactors,
    NormalEquations,
    cholesky_factor,
    solve_lower,
    solve_upper,
)
from mcvo.rig.calibration import LINK, columns_of
from mcvo.self_calibration import SensorModel
from mcvo.self_calibration.significance import SignificanceTest

_DAMPING = 1 / 5.0**2
"""The information of a weak prior on velocities, biases and gravity, which may be unobserved."""
_CLEAN_NOISE = 2.6
"""Below this effective noise factor, narrow lenses are observable. Real drives have 5 to 10."""
_RECENT_NS = 2 * 10**9
"""The span of the recent path whose length gives `scale_sigma`."""
_MOTION_COUNT = 3
"""So many of the last motions get a new covariance. Later keyframes add little to older ones."""


class WindowSolver:
    """Solves with the calibration free, then holds what is not significantly off the file."""

    def __init__(
        self, model: SensorModel, settings: Config, state: WindowState, walk: ExtrinsicsRandomWalk
    ) -> None:
        self._model = model
        config = settings.calibration
        self._config = config
        self._gravity = settings.imu.gravity
        self._state = state
        self._walk = walk
        self._test = SignificanceTest(model, config, config.narrow_lenses)
        self._test_of_clean_rays = self._test
        if model.is_narrow.any():
            self._test_of_clean_rays = SignificanceTest(model, config, narrow_lenses=True)
        self.calibration_covariance: Floats
        """The calibration's covariance. It allows for a stale file also in the held states, unless
        the file states a deviation."""
        self._held_toe_ins: Floats
        self.scale_sigma = np.inf
        """The relative error of the recent distance, with that allowance. Infinite without one."""
        self.rig_rotation_covariance: Floats = np.zeros((3, 3))
        """(3, 3) The covariance of the cameras' mean rotation on the body."""
        self.down_sigma = np.pi
        """The deviation of gravity's direction in the newest body frame, in radians."""
        self.inertial_covariance: Floats = np.eye(12)
        """(12, 12) The covariance of `WindowState.inertial_vector`."""
        self.motion_covariances: Floats = np.zeros((0, 6, 6))
        """(M, 6, 6) The covariances of the motions to the last few keyframes."""

    def solve(self, equations: NormalEquations, noise: float, effective_noise: float) -> Floats:
        """Return the step of all unknowns, and update the covariances.

        `equations` are damped in place. For `noise` and `effective_noise`, see `VisualFactor`.
        """
        state = self._state
        self.damp(equations, len(state.poses), len(state.links))
        equations.H[state.down_columns, state.down_columns] += _DAMPING
        L = cholesky_factor(equations.H)
        whitened_step = solve_lower(L, equations.g)

        # For any linear function F of the unknowns, Z = L^-1 F^T gives the covariance Z^T Z.
        selection, travel = self._selection_matrix()
        count = len(state.calibration_columns)
        Z = solve_lower(L, selection.T)
        free_values = state.calibration_values().ravel() + whitened_step @ Z[:, :count]
        test = self._test_of_clean_rays if effective_noise < _CLEAN_NOISE else self._test
        decision = test.decide(free_values, Z.T @ Z, self._walk.flexure_covariance(), noise)
        step = solve_upper(L, whitened_step - Z[:, :count] @ decision.multipliers)
        if not np.isfinite(step).all():
            raise np.linalg.LinAlgError("a step is not finite")
        if self._config.enabled and len(state.poses) % 2 == 0:  # Often enough, and cheaper.
            self._walk.update_rates(L, whitened_step)

        self._held_toe_ins = decision.held_toe_ins
        self.calibration_covariance = decision.covariance[:count, :count]
        travel_sigma = np.sqrt(max(decision.covariance[-1, -1], 0))
        self.scale_sigma = float(travel_sigma / travel) if travel else np.inf
        likely = decision.likely_covariance[count:-1, count:-1]
        likely = (likely + likely.T) / 2
        self.inertial_covariance = likely[:12, :12]
        self.down_sigma = float(np.sqrt(max(likely[3:6, 3:6].trace(), 1e-12))) / self._gravity
        blocks = [likely[k : k + 6, k : k + 6] for k in range(12, len(likely), 6)]
        self.motion_covariances = np.array(blocks).reshape(-1, 6, 6)
        links = columns_of(self._model.count, LINK)
        J = self._mean_rotation_by_links()
        self.rig_rotation_covariance = J @ decision.likely_covariance[np.ix_(links, links)] @ J.T
        return step

    def keep_held_toe_ins(self, prior: NormalEquations) -> None:
        """Add the constraints that hold the toe-ins to the prior, before a knock's epoch.

        Only the newest epoch is ever held, and after a knock that no longer constrains older ones.
        """
        rows = self._held_toe_ins
        residuals = rows @ self._state.calibration_values().ravel()
        factors = LinearFactors(residuals[None], rows[None], self._state.calibration_columns[None])
        factors.add_to(prior.H, prior.g)

    def damp(self, equations: NormalEquations, keyframes: int, epochs: int) -> None:
        """Keep the inertial unknowns of the first `keyframes` and `epochs` solvable."""
        state = self._state
        columns = np.append(state.velocity_columns[:keyframes], state.bias_columns[:epochs])
        equations.H[columns, columns] += _DAMPING

    def _mean_rotation_by_links(self) -> Floats:
        """Return the Jacobian (3, 6 C) of the cameras' mean rotation, in body axes, by links."""
        by_links = self._state.mounts_by_links[-1].reshape(self._model.count, 6, -1)
        return np.asarray((self._state.mounts[-1, :, :3, :3] @ by_links[:, :3]).mean(axis=0))

    def _selection_matrix(self) -> tuple[Floats, float]:
        """Return the rows whose covariance is needed, and the recent distance in metres.

        They select the newest calibration, the inertial vector, the last motions, and that
        distance, which is from the newest keyframe to the farthest recent one.
        """
        state = self._state
        columns = state.calibration_columns
        calibration = np.zeros((len(columns), state.columns.size))
        calibration[np.arange(len(columns)), columns] = 1.0
        jacobians = state.motion_jacobians()[-_MOTION_COUNT:]
        motions = np.zeros((len(jacobians), 6, state.columns.size))
        for k in range(1, len(jacobians) + 1):
            motions[-k][:, state.pose_columns[[-k - 1, -k]].ravel()] = jacobians[-k]
        recent = min(
            np.searchsorted(state.stamps_ns, state.stamps_ns[-1] - _RECENT_NS), len(state.poses) - 2
        )
        chords = state.poses[-1, :3, 3] - state.poses[recent:, :3, 3]
        lengths = np.linalg.norm(chords, axis=1)
        farthest = int(lengths.argmax())
        direction = chords[farthest] / (lengths[farthest] + 1e-12)
        travel = np.zeros(state.columns.size)
        travel[state.pose_columns[-1, 3:]] += direction
        travel[state.pose_columns[recent + farthest, 3:]] -= direction
        inertial = state.inertial_vector(self._gravity)[1]
        return np.vstack([calibration, inertial, *motions, travel]), float(lengths[farthest])
