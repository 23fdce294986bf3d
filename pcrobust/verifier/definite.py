"""Whether a matrix, or a polynomial of matrices on [−1, 1]ᵈ, is positive definite: in integers.

All the numbers that decide are exact. Floating point only suggests factors and changes of
coordinates. A bad suggestion can fail a definite matrix, but cannot pass any other. Only the
symmetric part of a matrix counts.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from flint import fmpz, fmpz_mat

from pcrobust.verifier.numbers import Exact, Floats, Indices, Mask, diagonal, entries, matrix

Coefficient: TypeAlias = fmpz_mat | fmpz
_Whole: TypeAlias = Indices | Exact
"""The processor's integers where they cannot overflow, and else Python's."""

_DIGIT = 2**32
"""Exponents are the digits of one integer in this base, so that they add as it does."""
_BITS = (18, 100)
"""The bits of suggested factors. With the first, the sums fit the processor's integers."""


class Terms(dict[int, Coefficient]):
    """A polynomial in w whose coefficients are all `fmpz_mat`, or all integers."""

    @classmethod
    def of(cls, exponents: Indices, coefficients: _Whole) -> "Terms":
        """From rows of exponents, and a stack of integers or of integer matrices."""
        if np.size(exponents) and not 0 <= np.min(exponents) <= np.max(exponents) < 2**16:
            raise ValueError("an exponent is out of range")
        keys = (sum(int(k) * _DIGIT**axis for axis, k in enumerate(row)) for row in exponents)
        values = (matrix(x) if np.ndim(x) else fmpz(int(x)) for x in coefficients)
        return cls.summed(zip(keys, values, strict=True))

    @classmethod
    def summed(cls, pairs: Iterable[tuple[int, Coefficient]]) -> "Terms":
        total = cls()
        for key, value in pairs:
            total[key] = total[key] + value if key in total else value
        return total

    def exponents(self, dimension: int) -> Indices:
        rows = [[key // _DIGIT**axis % _DIGIT for axis in range(dimension)] for key in self]
        return np.array(rows, dtype=int).reshape(len(self), dimension)

    def stack(self) -> Exact:
        """The matrices, as an array of Python's integers."""
        return np.array([entries(value) for value in self.values()])

    def map(self, function: Callable[[Coefficient], Coefficient]) -> "Terms":
        return Terms({key: function(value) for key, value in self.items()})

    @property
    def T(self) -> "Terms":
        return self.map(fmpz_mat.transpose)

    def __add__(self, other: "Terms") -> "Terms":
        return Terms.summed([*self.items(), *other.items()])

    def __sub__(self, other: "Terms") -> "Terms":
        return self + other.map(lambda value: -value)

    def __mul__(self, other: "Terms | int") -> "Terms":
        if not isinstance(other, Terms):
            return self.map(lambda value: value * other) if other else Terms()
        return Terms.summed((i + j, x * y) for i, x in self.items() for j, y in other.items())

    __matmul__ = __mul__

    def substituted(self, axis: int, centre: int, radius: int, one: int, degree: int) -> "Terms":
        """Put (centre + radius · w) / one for a variable, and multiply through by one^degree."""
        step = _DIGIT**axis
        return Terms.summed(
            (key - (k - j) * step, value * (math.comb(k, j) * factor * one ** (degree - k)))
            for key, value in self.items()
            for k in [key // step % _DIGIT]
            for j in range(k + 1)
            if (factor := centre ** (k - j) * radius**j) or not j
        )


def whitener(M: fmpz_mat) -> fmpz_mat:
    """A suggestion of W that makes WᵀMW a multiple of the identity, if M is definite."""
    W = matrix(np.eye(M.nrows(), dtype=int))
    for _ in range(8):
        X = entries(M + M.transpose())
        roots = np.array([1 << abs(x).bit_length() // 2 for x in X.diagonal()], dtype=object)
        values, vectors = np.linalg.eigh((X / np.outer(roots, roots)).astype(float))
        rounded = _whole(2.0**22 * vectors / np.sqrt(np.maximum(np.abs(values), 1e-15)))
        step = matrix(rounded.astype(object) * (roots.max() // roots)[:, None])
        W = W * step
        if not abs(values[0]) < 1e-9:
            break
        M = step.transpose() * M * step
    return W


def is_definite(M: fmpz_mat) -> bool:
    return is_definite_on_box(Terms({0: M}), np.zeros(0, dtype=int))


def is_indefinite(M: fmpz_mat) -> bool:
    """Whether a vector v is found with vᵀMv < 0."""
    W = whitener(M)
    return bool(diagonal(W.transpose() * M * W).min() < 0)


def is_definite_on_box(M: Terms, degrees: Indices) -> bool:
    """Whether M(w) ≻ 0 for all w in [−1, 1]ᵈ, with one of `degrees` for each variable.

    The terms within `degrees` are a convex combination of their Bernstein coefficients. The others
    are bounded one by one. So M is definite if each coefficient is, less all those bounds.
    The Bernstein form's bounds on a box are Garloff's (Interval Mathematics, 1985).
    """
    exponents = M.exponents(len(degrees))
    if 0 not in M or max(M) >= _DIGIT ** len(degrees) or min(degrees, default=0) < 0:
        return False
    try:
        W = whitener(M[0])
        left = W.transpose()
        M, degrees = M.map(lambda X: left * X * W), np.minimum(degrees, exponents.max(axis=0))
        size = int(np.abs(entries(M[0])).max()).bit_length()
        for bits in _BITS:
            up, down = max(2 * bits - size, 0), max(size - 2 * bits, 0)
            terms = (X * 2**up if up else X for X in M.values())
            stack = np.array([[int(x >> down) for x in X.entries()] for X in terms], dtype=object)
            stack = _machine(stack.reshape(len(M), W.nrows(), -1), 2)
            bounds = _lower_bounds(exponents, stack + stack.mT, degrees.tolist())
            least = np.linalg.eigvalsh(bounds.astype(float))[:, 0]
            if least.min() < -(2.0 ** (2 * bits - 10)):
                break
            if _are_definite(bounds, least / 2):
                return True
    except (ArithmeticError, ValueError):
        pass
    return False


def _lower_bounds(exponents: Indices, stack: _Whole, degrees: list[int]) -> _Whole:
    """Matrices of which a convex combination is below the polynomial, at each point. Each entry of
    the stack may be off by two, and the result of each division here by one."""
    sizes, n = [int(k) + 1 for k in degrees], stack.shape[-1]
    is_head = (exponents <= degrees).all(axis=1)
    stack = _machine(stack, len(stack) * max(n, 2 ** max(sizes, default=0)))
    kind = object if stack.dtype == object else np.int64
    head = np.zeros((*sizes, n, n), dtype=kind)
    head[tuple(exponents[is_head].T)] = stack[is_head]
    for axis, size in enumerate(sizes):
        table = np.array(_bernstein_table(size - 1), dtype=kind)
        head = np.moveaxis(head, axis, -1) @ table.T // table[:, 0]
        head = np.moveaxis(head, -1, axis)
    tail = _tail(stack[~is_head], is_odd=(exponents[~is_head] % 2).sum(axis=1) > 0)
    error = 2 * (len(stack) + math.prod(size + 1 for size in sizes if size > 1))
    return head.reshape(-1, n, n) - tail - n * error * np.eye(n, dtype=int)


@functools.cache
def _bernstein_table(degree: int) -> Exact:
    """With w = t − s and t + s = 1, column k holds wᵏ in the basis tⁱ s^(degree − i) ≥ 0.

    No entry is larger than the first of its row, which is a binomial coefficient.
    """
    table = np.zeros((degree + 1, degree + 1), dtype=object)
    for k in range(degree + 1):
        for i, j in np.ndindex(k + 1, degree - k + 1):
            table[i + j, k] += (-1) ** (k - i) * math.comb(k, i) * math.comb(degree - k, j)
    return table


def _tail(stack: _Whole, is_odd: Mask) -> _Whole:
    """E with E + Σ tₖ·stack[k] ⪰ 0 for all tₖ in [−1, 1], or in [0, 1] where the power is even.

    Each matrix is a sum of ±zzᵀ, and a residue that its rows' sums bound.
    """
    values, vectors = np.linalg.eigh(stack.astype(float))
    Z = _whole(vectors * np.sqrt(np.abs(values))[:, None] * (1 - 1e-15))
    Z = _machine(Z, int(np.abs(Z).max(initial=0)) * Z.size)
    residue = stack - (Z * np.where(values < 0, -1, 1)[:, None]) @ Z.mT
    harmful = Z * (is_odd[:, None] | (values < 0))[:, None]
    return (harmful @ Z.mT).sum(axis=0) + np.diag(np.abs(residue).sum(axis=(0, 2)))


def _are_definite(stack: _Whole, spare: Floats) -> bool:
    """Whether each symmetric matrix is LLᵀ plus a strictly diagonally dominant matrix."""
    rounded, n = stack.astype(float), stack.shape[-1]
    try:
        L = _whole(np.linalg.cholesky(rounded - spare[:, None, None] * np.eye(n)))
    except np.linalg.LinAlgError:
        return False
    L = _machine(L, int(np.abs(L).max()) * n * n)
    rest = _machine(stack, n) - L @ L.mT
    return bool((2 * np.diagonal(rest, axis1=1, axis2=2) > np.abs(rest).sum(axis=2)).all())


def _whole(floats: Floats) -> _Whole:
    is_small = np.abs(floats).max(initial=0) < 2**59
    return floats.astype(np.int64) if is_small else np.asarray(np.frompyfunc(int, 1, 1)(floats))


def _machine(array: _Whole, growth: int) -> _Whole:
    """As the processor's integers if they can grow so much, and several such still be added."""
    fits = int(np.abs(array).max(initial=0)) * growth < 2**59
    return array.astype(np.int64 if fits else object)
