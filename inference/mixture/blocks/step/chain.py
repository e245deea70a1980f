"""Gaussian messages along a burst, in NumPy: their matrices are large enough to leave to BLAS.

A belief N(m, L Lᵀ) times a message with the slope g and the curvature H at m is, with R Rᵀ = I + Lᵀ H L,

    N(m + L' L'ᵀ g, L' L'ᵀ),   L' = L R⁻ᵀ.

Beliefs go forwards and messages backwards, as in the two-filter smoother of Fraser and Potter (1969).
No covariance is inverted, so the entries of a state may determine each other.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsm  # pyright: ignore[reportAttributeAccessIssue]
from scipy.linalg.lapack import dpotrf  # pyright: ignore[reportAttributeAccessIssue]

_JITTER = 1e-11


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    root, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
    return root * np.nan if failed else root


def root_of(covariance: np.ndarray) -> np.ndarray:
    """Of one that may be singular. It is overwritten."""
    np.fill_diagonal(covariance, covariance.diagonal() * (1 + _JITTER) + 1e-60)
    return _cholesky(covariance)


def _narrow(root: np.ndarray) -> np.ndarray:
    """A root of the same covariance that has not many more columns than rows."""
    return root_of(root @ root.T) if root.shape[1] > 1.2 * len(root) else root


def positive(curvature: np.ndarray) -> np.ndarray:
    """With zero in the place of any negative eigenvalue."""
    if np.isfinite(root_of(curvature.copy())).all():
        return curvature
    powers, axes = np.linalg.eigh(curvature)
    return axes * np.maximum(powers, 0) @ axes.T


def over(matrix: np.ndarray, root: np.ndarray) -> np.ndarray:
    """matrix · root⁻ᵀ, for a lower triangle."""
    return dtrsm(1.0, root, matrix, side=1, lower=1, trans_a=1) if matrix.size else matrix


def _widened(curvature: np.ndarray) -> np.ndarray:
    """The root of I + `curvature`, which may be overwritten."""
    np.fill_diagonal(curvature, curvature.diagonal() + 1)
    return _cholesky(curvature)


class LinearMap(NamedTuple):
    """The function value + (x − at) · slope. The slope may be a sparse matrix."""

    at: np.ndarray
    value: np.ndarray
    slope: Any

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.value + (x - self.at) @ self.slope


class Message(NamedTuple):
    """exp(level + slope · d − d · curvature · d / 2), for d = x − at."""

    at: np.ndarray
    level: float
    slope: np.ndarray
    curvature: np.ndarray

    def about(self, x: np.ndarray) -> "Message":
        fall = self.curvature @ (apart := x - self.at)
        level = self.level + float((self.slope - fall / 2) @ apart)
        return Message(x, level, self.slope - fall, self.curvature)

    def times(self, other: "Message") -> "Message":
        _, level, slope, curvature = other.about(self.at)
        return Message(self.at, self.level + level, self.slope + slope, self.curvature + curvature)

    def after(self, linear: LinearMap) -> "Message":
        """As a function of the map's input."""
        _, level, slope, curvature = self.about(linear.value)
        curvature = linear.slope @ (linear.slope @ curvature).T
        return Message(linear.at, level, linear.slope @ slope, curvature)

    def padded(self, at: np.ndarray) -> "Message":
        """As a function of a longer vector, which begins with its own."""
        size, slope, curvature = len(self.at), np.zeros(len(at)), np.zeros((len(at),) * 2)
        slope[:size], curvature[:size, :size] = self.slope, self.curvature
        return Message(np.append(self.at, at[size:]), self.level, slope, curvature)

    def before(self, size: int) -> tuple["Message", "NoiseGivenState"]:
        """Of the first `size` entries, once the rest are averaged over standard normal noise."""
        at, level, slope, curvature = self.about(np.append(self.at[:size], 0 * self.at[size:]))
        factor = _widened(curvature[size:, size:].copy())
        white = over(np.vstack([slope[size:], curvature[:size, size:]]), factor)
        told = white[1:] @ white.T
        level += white[0] @ white[0] / 2 - np.log(factor.diagonal()).sum()
        curvature = curvature[:size, :size] - told[:, 1:]
        found = Message(at[:size], level, slope[:size] - told[:, 0], curvature)
        return found, NoiseGivenState(LinearMap(at[:size], white[0], -white[1:]), factor)


class NoiseGivenState(NamedTuple):
    """A step's noise is (`white` of the state + standard normal) · factor⁻¹."""

    white: LinearMap
    factor: np.ndarray

    def __call__(self, states: np.ndarray, normals: np.ndarray | float = 0.0) -> np.ndarray:
        """For `states` (draws, size). Where the `normals` are zero it is the mean."""
        return self._solved(self.white(states) + normals)

    def _solved(self, white: np.ndarray) -> np.ndarray:
        return dtrsm(1.0, self.factor, white, side=1, lower=1) if white.size else white

    def joint(self, state: "RootGaussian") -> "RootGaussian":
        """The belief about the state and the noise, from that about the state."""
        root, size, count = _narrow(state.root), len(state.mean), len(self.factor)
        white = np.vstack([self.white(state.mean), root.T @ self.white.slope, np.eye(count)])
        found, noise = RootGaussian(state.mean, root).with_noise(count), self._solved(white)
        found.mean[size:], found.root[size:] = noise[0], noise[1:].T
        return found


class RootGaussian(NamedTuple):
    """mean + root · (standard normal)."""

    mean: np.ndarray
    root: np.ndarray

    @property
    def variances(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.root, self.root)

    def given(self, message: Message | None) -> tuple["RootGaussian", float]:
        """Times a message; and the logarithm of that product's integral."""
        if message is None:
            return self, 0.0
        _, level, slope, curvature = message.about(self.mean)
        factor = _widened(self.root.T @ (curvature @ self.root))
        move = slope @ (root := over(self.root, factor))
        level += move @ move / 2 - np.log(factor.diagonal()).sum()
        return RootGaussian(self.mean + root @ move, root), float(level)

    def through(self, linear: LinearMap) -> "RootGaussian":
        return RootGaussian(linear(self.mean), linear.slope.T @ self.root)

    def with_noise(self, count: int) -> "RootGaussian":
        """With so many standard normal entries after its own."""
        size, columns = self.root.shape
        root = np.zeros((size + count, columns + count))
        root[:size, :columns], root[size:, columns:] = self.root, np.eye(count)
        return RootGaussian(np.append(self.mean, np.zeros(count)), root)

    def predicted(self, transition: LinearMap) -> "RootGaussian":
        """Through a map of the state and then standard normal noise."""
        state = RootGaussian(self.mean, _narrow(self.root))
        mean, root = state.with_noise(len(transition.at) - len(self.mean)).through(transition)
        return RootGaussian(mean, _narrow(root))


def with_later(
    messages: list[Message], later: list[Message] | None, leaving: LinearMap | None
) -> list[Message]:
    """A step's `messages` to its vector, times the `later` steps' to the state that it is `leaving`.

    Without that map, the state is the start of the vector.
    """
    if later is None:
        return messages
    return [
        own.times(told.padded(own.at) if leaving is None else told.after(leaving))
        for own, told in zip(messages, later, strict=True)
    ]
