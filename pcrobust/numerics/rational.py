"""Arrays of floats or Fractions, as the rationals of FLINT that they are."""

import numpy as np
from flint import fmpq, fmpq_mat

from pcrobust._checks import Array


def rationals(array: Array) -> Array:
    return np.asarray(np.frompyfunc(lambda x: fmpq(*x.as_integer_ratio()), 1, 1)(array))


def rational_matrix(array: Array) -> fmpq_mat:
    """From a matrix of `rationals`."""
    return fmpq_mat(*array.shape, array.ravel().tolist())
