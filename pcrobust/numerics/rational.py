"""Arrays of floats or Fractions, as the rationals of FLINT that they are."""

import numpy as np
from flint import fmpq_mat

from pcrobust._checks import Array
from pcrobust.verifier.numbers import rational


def rationals(array: Array) -> Array:
    return np.asarray(np.frompyfunc(rational, 1, 1)(array))


def rational_matrix(array: Array) -> fmpq_mat:
    """From a matrix of `rationals`."""
    return fmpq_mat(*array.shape, array.ravel().tolist())
