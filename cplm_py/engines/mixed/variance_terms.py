"""A random block's covariance Lambda Lambda', with Lambda linear in free parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cplm_py._matrix import RandomBlock, Structure
from cplm_py._types import Array, BoolArray
from cplm_py.engines.mixed.structures import CovarianceStructure, Moments


def lower_root(factor: Array) -> Array:
    """A lower triangular L with L L' = F F', whatever the rank of F."""
    lower = np.asarray(np.linalg.qr(factor.T, mode="r")).T
    return np.asarray(lower * np.where(np.diag(lower) < 0, -1.0, 1.0))


def _power(matrix: Array, power: float, low: float, high: float) -> Array:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray(vectors * np.clip(values, low, high) ** power @ vectors.T)


@dataclass(frozen=True, eq=False)
class VarianceTerm(CovarianceStructure):
    """Lambda = `scale` @ L, where L is the parameters' combination of the matrices in `basis`.

    `scale` makes a typical level's information about its effects the identity, so the search is
    the same in any units. The parameters have no bounds: a change of sign leaves the covariance
    as it is, so a variance of zero is an ordinary stationary point.
    """

    structure: Structure
    scale: Array  # (effects, effects), lower triangular
    basis: Array  # (parameters, effects, effects)
    #: L is this multiple of the identity at the start.
    start: float = 1.0

    @classmethod
    def learn(cls, block: RandomBlock, weights: Array, largest: float) -> VarianceTerm:
        """From the rows' information. At the start no typical effect exceeds `largest`."""
        z = block.values
        width = block.values.shape[1]
        root = np.asarray(np.linalg.qr(z * np.sqrt(weights / block.n_levels)[:, None], mode="r"))
        squares = (root**2).sum(axis=0)
        identity = np.eye(width)
        start = min(2.0, largest * np.sqrt(weights.sum() / block.n_levels))
        if block.structure == "full":
            rows, columns = np.tril_indices(width)
            basis = identity[rows][:, :, None] * identity[columns][:, None, :]
            return cls("full", lower_root(np.linalg.inv(root)), basis, start)
        if block.structure == "diagonal":
            return cls("diagonal", np.diag(squares**-0.5), identity[:, :, None] * identity, start)
        # A smooth starts flexible, with about half its columns free: the straight line is often
        # a local maximum, from which a search would not leave.
        spectrum = np.linalg.svd(root, compute_uv=False) / np.sqrt(squares.sum())
        middle = float(np.median(spectrum[spectrum > 1e-5]))
        return cls("scalar", identity / np.sqrt(squares.sum()), identity[None], 1 / middle)

    def initial(self) -> Array:
        return self.parameters(self.start * np.eye(len(self.scale)))

    def parameters(self, factor: Array) -> Array:
        """The parameters of F F', or of the nearest matrix of this structure."""
        if self.structure == "full":
            return lower_root(factor)[np.tril_indices(len(factor))]
        variances = (factor**2).sum(axis=1)
        return np.sqrt(variances if self.structure == "diagonal" else variances.mean(keepdims=True))

    def covariance(self, parameters: Array) -> Array:
        """The effects' covariance in the data's units; (1, 1) if it is scalar."""
        root = self.scale @ self.factor(parameters)
        # An effect whose spread is only rounding error would show spurious correlations.
        root[np.linalg.norm(root, axis=1) < 1e-10 * np.linalg.norm(self.scale, axis=1)] = 0.0
        return root[:1, :1] ** 2 if self.structure == "scalar" else root @ root.T

    def parameters_of(self, covariance: Array) -> Array:
        """The inverse of `covariance`."""
        if self.structure == "scalar":
            return np.sqrt(covariance[0]) / self.scale[0, 0]
        inverse = np.linalg.inv(self.scale)
        values, vectors = np.linalg.eigh(inverse @ covariance @ inverse.T)
        return self.parameters(vectors * np.sqrt(np.maximum(values, 0.0)))

    def axes(self, parameters: Array) -> tuple[Array, Array]:
        """The principal axes of L L', as columns, and the standard deviation along each."""
        factor = self.factor(parameters)
        if self.structure != "full":
            return np.eye(len(factor)), np.abs(np.diag(factor))
        vectors, values, _ = np.linalg.svd(factor)
        return vectors, values

    def spreads(self, parameters: Array) -> Array:
        """Those along the principal axes; one for all, if it is scalar."""
        return self.axes(parameters)[1][: 1 if self.structure == "scalar" else None]

    def with_spreads(self, parameters: Array, spreads: Array) -> Array:
        return self.parameters(self.axes(parameters)[0] * spreads)

    def updated(self, parameters: Array, moments: Moments) -> Array:
        seen, expected = moments[:2]
        if self.structure != "full":
            pooled = self.structure == "scalar"
            seen, expected = (
                np.eye(len(m)) * (m.trace() if pooled else np.diag(m)) for m in (seen, expected)
            )
        whitening = _power(expected, -0.5, 1e-12, np.inf)
        ratio = _power(whitening @ seen @ whitening, 0.5, 0.1, 100.0)
        return self.parameters(self.factor(parameters) @ ratio)

    def null_axes(self, parameters: Array) -> BoolArray:
        """Which of the principal axes have no variance."""
        spreads = self.spreads(parameters)
        return np.asarray(spreads <= 1e-12 * spreads.max() * (self.structure == "full"))

    def bend(self, parameters: Array, in_factor: Array, in_natural: Array) -> Array:
        if self.structure != "full":
            gradient = np.einsum("kij,ij->k", self.basis, in_factor)
            return np.diag(np.where(parameters != 0, gradient / parameters, 0.0))
        twice = in_factor @ np.linalg.pinv(self.factor(parameters), rcond=1e-14)
        return np.asarray(np.einsum("kij,lij->kl", self.basis, (twice + twice.T) / 2 @ self.basis))
