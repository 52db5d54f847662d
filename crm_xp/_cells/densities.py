"""The log densities of good and of bad cells."""

from math import log, pi

from .._backends import Array, backend_of

#: The scale of a bad cell's Cauchy density, in standard deviations of its column. It is wide enough
#: to cover faults of any size, and gives a cell of ordinary size little density.
BAD_SCALE = 5.0


def log_t(t: Array, dof: Array | float) -> Array:
    """Student's density. The series for its constant is within 3e-4 from 3 degrees of freedom."""
    constant = -log(2 * pi) / 2 - 1 / (4 * dof) + 1 / (24 * dof**3)
    return constant - (dof + 1) / 2 * backend_of(t).xp.log1p(t * t / dof)


def log_bad(z: Array) -> Array:
    return -log(pi * BAD_SCALE) - backend_of(z).xp.log1p(z * z / BAD_SCALE**2)
