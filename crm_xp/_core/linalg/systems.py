"""Symmetric systems that may be singular, solved with neither an SVD nor float64."""

import numpy as np

from crm_xp._core.backends import Array, backend_of, to_numpy


def rounding_ridge(matrix: Array) -> float:
    """A ridge just above the rounding error of a cross-product with unit diagonal."""
    eps = float(backend_of(matrix).xp.finfo(matrix.dtype).eps)
    # Summing the rows costs some eps in each entry, and d such errors move an eigenvalue by √d.
    return eps * (16 + 2 * matrix.shape[-1] ** 0.5)


def identity_like(matrix: Array) -> Array:
    return backend_of(matrix).identity(matrix.shape[-1], matrix.dtype)


def _equilibrate(matrices: Array) -> tuple[Array, Array]:
    """The matrices scaled to unit diagonal, which makes a ridge free of units, and the scaling."""
    xp = backend_of(matrices).xp
    diagonal = xp.linalg.diagonal(matrices)
    scaling = xp.where(diagonal > 0, diagonal, 1.0)[..., None] ** -0.5
    return matrices * scaling * scaling.mT, scaling


def solve_symmetric(matrices: Array, right: Array) -> Array:
    """Solve positive semi-definite systems (..., d, d) for (..., d, k).

    A direction that the data do not determine gets no part of the solution.
    """
    unit, scaling = _equilibrate(matrices)
    unit = unit + rounding_ridge(unit) * identity_like(unit)
    return scaling * backend_of(unit).solve(unit, scaling * right)


def invert_symmetric(matrix: Array) -> Array:
    inverse = solve_symmetric(matrix, identity_like(matrix))
    return (inverse + inverse.T) / 2


def positive_part(matrix: Array, gram: Array) -> Array:
    """A symmetric matrix with its negative eigenvalues set to 0.

    They are relative to ``gram``, so the result does not depend on how the columns are scaled or
    centred. Only a matrix that is not positive definite goes to the host for them.
    """
    backend = backend_of(matrix)
    xp = backend.xp
    definite = xp.all(xp.isfinite(backend.cholesky_diagonal(matrix)))
    if bool(definite | ~xp.all(xp.isfinite(matrix))):
        return matrix
    unit, scaling = _equilibrate(gram)
    ridge, scaling = gram.shape[0] * rounding_ridge(unit), scaling * scaling.T
    own, metric = to_numpy(xp.stack([matrix * scaling, unit])).astype(float)
    root = np.linalg.cholesky(metric + ridge * np.eye(len(metric)))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, own).T))
    negative = root @ vectors * np.sqrt(np.maximum(-values, 0))
    return matrix + backend.asarray(negative @ negative.T, matrix.dtype) / scaling


def dependent_columns(gram: Array) -> np.ndarray:
    """Which columns are linear combinations of those before them, from their cross-product.

    Under a tiny ridge, such a column's Cholesky pivot is made of the ridge alone, so it grows
    when the ridge does. The pivots of the other columns hardly move.
    """
    backend = backend_of(gram)
    unit, _ = _equilibrate(gram)
    ridge = rounding_ridge(unit)
    while True:
        small, large = (
            backend.cholesky_diagonal(unit + size * identity_like(unit))
            for size in (ridge, 4 * ridge)
        )
        growth = to_numpy(large / small) ** 2
        if np.isfinite(growth).all() or ridge > 1:
            return growth > 2
        ridge *= 8
