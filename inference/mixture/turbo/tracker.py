"""Kalman algebra for one group, in NumPy: its matrices are large enough to leave to BLAS."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm, dtrsm  # pyright: ignore[reportAttributeAccessIssue]
from scipy.linalg.lapack import dpotrf, dpotrs  # pyright: ignore[reportAttributeAccessIssue]

_FAINT = 0.1  # of the noise's power in one row
_JITTER = 1e-12  # a vector's entries may determine each other
_STALE = 0.05  # the error of a linearisation, over the change that it predicts
_ALIKE = 0.1  # the relative difference of two variances


class RootGaussian(NamedTuple):
    """mean + root · (standard normal)."""

    mean: np.ndarray
    root: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.root @ self.root.T

    @property
    def variances(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.root, self.root)

    def is_as_wide(self, other: "RootGaussian") -> bool:
        if self.root is other.root:
            return True
        return bool(np.all(np.abs(self.variances / other.variances - 1) < _ALIKE))


NOTHING = RootGaussian(np.zeros(0), np.zeros((0, 0)))


class LinearMap(NamedTuple):
    """The function value + (x − at) · slope."""

    at: np.ndarray
    value: np.ndarray
    slope: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.value + (x - self.at) @ self.slope

    def holds(self, at: np.ndarray, value: np.ndarray, weights: np.ndarray | float = 1.0) -> bool:
        """Whether the slope will also do `at` a place where the function has this `value`."""
        change = (at - self.at) @ self.slope
        error = value - self.value - change
        return bool((error * weights) @ error <= _STALE**2 * (change * weights) @ change)


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    root, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
    return root * np.nan if failed else root


def _solve(root: np.ndarray, other: np.ndarray) -> np.ndarray:
    return dpotrs(root, other, lower=True)[0] if other.size else other


class Prediction(NamedTuple):
    """A vector's `prior`, with its slopes in the normals of the `last` vector and in the noise."""

    transition: LinearMap
    last: RootGaussian
    by_last: np.ndarray
    by_noise: np.ndarray
    prior: RootGaussian

    @classmethod
    def of(cls, last: RootGaussian, transition: LinearMap, size: int) -> "Prediction":
        """For a `transition` from the first `size` entries of the last vector, and then the noise."""
        by_last, by_noise = (
            transition.slope[:size].T @ last.root[:size],
            transition.slope[size:].T,
        )
        covariance = by_last @ by_last.T + by_noise @ by_noise.T
        np.fill_diagonal(covariance, covariance.diagonal() * (1 + _JITTER) + 1e-60)
        prior = RootGaussian(transition.value, _cholesky(covariance))
        return cls(transition, last, by_last, by_noise, prior).shifted(last.mean, transition)

    def shifted(self, last: np.ndarray, transition: LinearMap) -> "Prediction":
        """With the same covariances, from the mean `last`."""
        centre = np.zeros(len(transition.at))
        size = len(centre) - self.by_noise.shape[1]
        centre[:size] = last[:size]
        before, prior = (
            RootGaussian(last, self.last.root),
            RootGaussian(transition(centre), self.prior.root),
        )
        return Prediction(transition, before, self.by_last, self.by_noise, prior)

    @property
    def num_normals(self) -> int:
        return len(self.last.mean) + self.by_noise.shape[1]

    def back(self, vectors: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the last vector and of the noise, given `vectors`; all are (draws, ...).

        `normals` are standard normal, for both. Where they are zero, the results are the means.
        """
        first, noise = normals[:, : len(self.last.mean)], normals[:, len(self.last.mean) :]
        error = vectors - self.prior.mean - first @ self.by_last.T - noise @ self.by_noise.T
        pull = _solve(self.prior.root, error.T).T
        last = self.last.mean + (first + pull @ self.by_last) @ self.last.root.T
        return last, noise + pull @ self.by_noise

    def covariance_before(self, covariance: np.ndarray, with_noise: bool) -> np.ndarray:
        """That of the last vector, and perhaps the noise after it, once this one has `covariance`."""
        cross, before = self.by_last @ self.last.root.T, self.last.covariance
        if with_noise:
            cross, size = np.hstack([cross, self.by_noise]), len(before)
            before, own = np.eye(cross.shape[1]), before
            before[:size, :size] = own
        gain = _solve(self.prior.root, cross)
        return before + gain.T @ (covariance @ gain - cross)


class GroupUpdate(NamedTuple):
    """One group after one step.

    Attributes:
        white: The `rows` with the interference whitened, which are then standard normal.
        log_volume: Half the logarithm of the prior's determinant over the belief's.
        distance: The squared length of the mean's move, under the prior.
    """

    prediction: Prediction
    rows: LinearMap
    white: LinearMap
    belief: RootGaussian
    log_volume: float
    distance: float = 0.0

    @classmethod
    def of(cls, prediction: Prediction, rows: LinearMap, white: LinearMap) -> "GroupUpdate":
        belief, log_volume = prediction.prior, 0.0
        if white.slope.size:
            seen = dtrmm(1.0, belief.root, white.slope.T, side=1, lower=1)
            information = seen.T @ seen
            np.fill_diagonal(information, information.diagonal() + 1)
            factor = _cholesky(information)
            root = dtrsm(1.0, factor, belief.root, side=1, lower=1, trans_a=1)
            belief, log_volume = RootGaussian(belief.mean, root), np.log(factor.diagonal()).sum()
        return cls(prediction, rows, white, belief, log_volume).shifted(prediction, rows, white)

    def shifted(
        self, prediction: Prediction, rows: LinearMap, white: LinearMap, lean: Any = 0
    ) -> "GroupUpdate":
        """With the same covariances, for other means and values."""
        prior, root = prediction.prior, self.belief.root
        move = -root @ ((white.slope @ white(prior.mean) + lean) @ root)
        belief, distance = RootGaussian(prior.mean + move, root), move @ _solve(prior.root, move)
        return GroupUpdate(prediction, rows, white, belief, self.log_volume, float(distance))

    def leaning(self, tilt: np.ndarray) -> "GroupUpdate":
        """With the slope that the cost has on average over the symbols; `tilt` is their doubt's part.

        The discount suits the covariance, but the mean must answer to the doubtful rows too.
        """
        lean = tilt + self.rows.slope @ self.rows.value - self.white.slope @ self.white.value
        return self.shifted(self.prediction, self.rows, self.white, lean)

    def scores(self) -> tuple[Any, Any, Any]:
        """The log predictive density; the squared innovation; how far the rows have moved, squared."""
        left, fit = self.rows(self.belief.mean), self.white(self.belief.mean)
        move, log_weight = fit - self.white.value, -(self.distance + left @ left) / 2
        return log_weight - self.log_volume, self.distance + fit @ fit, move @ move


class Discount(NamedTuple):
    """Whitens interference that lies along the orthonormal rows of `basis`, with these powers."""

    basis: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, basis: np.ndarray, probes: np.ndarray) -> "Discount":
        """For interference whose `probes` (probes, rows) add up in power."""
        if np.sum(probes**2) < _FAINT:
            return cls(basis[:0], np.zeros(0))
        power = np.sum((basis @ probes.T.astype(basis.dtype)) ** 2, axis=1)
        return cls(basis[power > _FAINT].astype(float), power[power > _FAINT])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        if not len(self.power):
            return rows
        return rows - (rows @ self.basis.T * (1 - (1 + self.power) ** -0.5)) @ self.basis
