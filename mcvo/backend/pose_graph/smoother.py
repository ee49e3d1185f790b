"""gtsam's iSAM2, with named factors and with variables that can be marginalized."""

from collections.abc import Hashable, Iterable
from itertools import count
from typing import Any

import gtsam
import numpy as np
from gtsam.symbol_shorthand import X

from mcvo.core.arrays import Floats

Factor = Any
"""A `gtsam.NonlinearFactor`."""
_CACHED_MARGINALS = 500
"""Marginals between two clearings of gtsam's cache, where each takes 60 kB among many loops."""


class SolveError(Exception):
    """The factors leave a variable undetermined, or lead to one that is not finite."""


class Smoother:
    """Collects changes until `update`. A factor put under a name in use replaces the old one."""

    def __init__(self, factorization: str = "CHOLESKY") -> None:
        self._params = gtsam.ISAM2Params()
        self._params.setRelinearizeThreshold(0.005)
        self._params.relinearizeSkip = 1
        self._params.findUnusedFactorSlots = True
        self._params.setFactorization(factorization)
        optimization = gtsam.ISAM2GaussNewtonParams()
        optimization.setWildfireThreshold(1e-6)
        self._params.setOptimizationParams(optimization)
        self.values = gtsam.Values()
        """The estimate after the last update, and the starting values inserted since."""
        self.factors: dict[Hashable, Factor] = {}
        self._marginal_numbers = count()
        self._covariances: dict[int, Floats] = {}
        self._new_values = gtsam.Values()
        self._new_factors: dict[Hashable, Factor] = {}
        self._freed_slots: list[int] = []
        self._poses: Floats | None = None
        self._restart()

    def insert(self, key: int, value: Any) -> None:
        """Add a variable."""
        one = gtsam.Values()
        one.insert(key, value)  # Slow, as it tries one type after the other.
        self.values.insert(one)
        self._new_values.insert(one)
        self._poses = None

    def put(self, name: Hashable, factor: Factor) -> None:
        """Add or replace a factor."""
        self.drop(name)
        self.factors[name] = factor
        self._new_factors[name] = factor

    def drop(self, name: Hashable) -> None:
        """Remove a factor, if it is there."""
        self.factors.pop(name, None)
        self._new_factors.pop(name, None)
        if name in self._slots:
            slot = self._slots.pop(name)
            self._freed_slots.append(slot)

    def update(self) -> None:
        """Apply the changes, and take one Gauss-Newton step."""
        self._covariances.clear()
        try:
            result = self._isam.update(
                graph_of(self._new_factors.values()), self._new_values, self._freed_slots
            )
            values = self._isam.calculateEstimate()
        except (RuntimeError, ValueError, IndexError) as error:
            raise SolveError(" ".join(str(error).split()[:4])) from error
        poses = poses_of(values)
        if not np.isfinite(poses).all():
            raise SolveError("a pose is not finite")
        self._slots.update(zip(self._new_factors, result.getNewFactorsIndices(), strict=True))
        self.values = values
        self._poses = poses
        self._new_values = gtsam.Values()
        self._new_factors = {}
        self._freed_slots = []

    def marginalize(self, keys: Iterable[int]) -> None:
        """Marginalize variables. Their factors' information on the others stays, linearized."""
        removed = {key for key in keys if self.values.exists(key)}
        names = [
            name for name, factor in self.factors.items() if removed.intersection(factor.keys())
        ]
        removed_factors = []
        for name in names:
            factor = self.factors.pop(name)
            removed_factors.append(factor)
        linear = graph_of(removed_factors).linearize(self.values)
        try:
            rest = linear.eliminatePartialMultifrontal(sorted(removed))[1]
        except RuntimeError as error:
            raise SolveError(" ".join(str(error).split()[:4])) from error
        for factor in map(rest.at, range(rest.size())):
            if factor is not None and factor.size():
                marginal = gtsam.LinearContainerFactor(factor, self.values)
                number = next(self._marginal_numbers)
                self.factors["marginal", number] = marginal
        for key in removed:
            self.values.erase(key)
        self._restart()

    def covariance(self, key: int) -> Floats:
        """Return the marginal covariance of a variable, as of the last update."""
        if key not in self._covariances:
            self._covariances[key] = self._isam.marginalCovariance(key)
        return self._covariances[key]

    def joint_covariance(self, first: int, second: int) -> Floats:
        """Return the joint marginal covariance of two variables, as of the last update."""
        return np.asarray(self._isam.jointMarginalCovariance([first, second]).fullMatrix())

    def poses(self) -> Floats:
        """Return all pose variables by rising key, (K, 4, 4)."""
        return poses_of(self.values) if self._poses is None else self._poses.copy()

    def _restart(self) -> None:
        self._isam = gtsam.ISAM2(self._params)
        self._new_values = gtsam.Values(self.values)
        self._new_factors = dict(self.factors)
        self._slots: dict[Hashable, int] = {}
        self._poses = None
        self._freed_slots = []


def all_covariances(factors: Iterable[Factor], poses: Floats) -> Floats:
    """Return the marginal covariance (K, 6, 6) of each pose, using little memory."""
    if not len(poses):
        return np.zeros((0, 6, 6))
    graph = graph_of(factors)
    values = values_of(poses)
    try:
        tree = graph.linearize(values).eliminateMultifrontal(None, gtsam.EliminateQR)
        return _marginals(tree, len(poses))
    except RuntimeError:  # Only iSAM2, which takes more memory, can keep to QR throughout.
        params = gtsam.ISAM2Params()
        params.setFactorization("QR")
        tree = gtsam.ISAM2(params)
        tree.update(graph, values)
        return _marginals(tree, len(poses))


def _marginals(tree: Any, count: int) -> Floats:
    covariances = np.empty((count, 6, 6))
    for keyframe in range(count):
        covariances[keyframe] = tree.marginalCovariance(X(keyframe))
        if (keyframe + 1) % _CACHED_MARGINALS == 0:
            tree.deleteCachedShortcuts()
    return covariances


def graph_of(factors: Iterable[Factor]) -> Any:
    """Return the factors as a `gtsam.NonlinearFactorGraph`."""
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph


def values_of(poses: Floats) -> Any:
    """Return the poses (K, 4, 4) of the keyframes from 0 on as `gtsam.Values`."""
    values = gtsam.Values()
    for keyframe, T in enumerate(poses):
        values.insert(X(keyframe), gtsam.Pose3(T))
    return values


def poses_of(values: Any) -> Floats:
    """Return the poses among `gtsam.Values` by rising key, (K, 4, 4)."""
    rows = gtsam.utilities.extractPose3(values).reshape(-1, 12)
    poses = np.zeros((len(rows), 4, 4))
    poses[:, :3, :3] = rows[:, :9].reshape(-1, 3, 3)
    poses[:, :3, 3] = rows[:, 9:]
    poses[:, 3, 3] = 1
    return poses
