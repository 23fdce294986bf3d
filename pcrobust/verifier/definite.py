"""Whether a matrix, or a polynomial of matrices on [−1, 1]ᵈ, is positive definite: in integers.

All the numbers that decide are exact. Floating point only suggests factors and changes of
coordinates. A bad suggestion can fail a definite matrix, but cannot pass any other. Only the
symmetric part of a matrix counts. Each test is of a stack, and says whether all its pieces pass.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from operator import index
from typing import TypeAlias

import numpy as np

from pcrobust.verifier.numbers import (
    Exact,
    Floats,
    Indices,
    Mask,
    Stack,
    bit_lengths,
    diagonals,
    entries,
    matrices,
    transposed,
)

_Whole: TypeAlias = Indices | Exact
"""The processor's integers where they cannot overflow, and else Python's."""

_DIGIT = 2**32
"""Exponents are the digits of one integer in this base, so that they add as it does."""
_BITS = (18, 100)
"""The bits of suggested factors. With the first, the sums fit the processor's integers."""
_MOST_EXACT_ENTRIES = 3 * 10**5
"""In Bernstein coefficients that are formed without rounding. It only bounds the work."""


class Terms(dict[int, Stack]):
    """For each piece, a polynomial in w whose coefficients are all matrices, or all integers."""

    @classmethod
    def of(cls, exponents: Indices, coefficients: _Whole) -> "Terms":
        """From rows of exponents, and integers shaped (terms, pieces) or (terms, pieces, ·, ·)."""
        if np.size(exponents) and not 0 <= np.min(exponents) <= np.max(exponents) < 2**16:
            raise ValueError("an exponent is out of range")
        rows = exponents.tolist()
        keys = (sum(index(k) * _DIGIT**axis for axis, k in enumerate(row)) for row in rows)
        values = (matrices(x) if x.ndim > 1 else x.astype(object) for x in coefficients)
        return cls.summed(zip(keys, values, strict=True))

    @classmethod
    def constant(cls, matrix: _Whole) -> "Terms":
        """One matrix for all the pieces."""
        return cls({0: matrices(matrix[None])})

    @classmethod
    def summed(cls, pairs: Iterable[tuple[int, Stack]]) -> "Terms":
        total = cls()
        for key, value in pairs:
            total[key] = total[key] + value if key in total else value
        return total

    def exponents(self, dimension: int) -> Indices:
        rows = [[key // _DIGIT**axis % _DIGIT for axis in range(dimension)] for key in self]
        return np.array(rows, dtype=int).reshape(len(self), dimension)

    def array(self) -> Exact:
        """The matrices, as integers shaped (terms, pieces, ·, ·)."""
        return np.array(np.broadcast_arrays(*map(entries, self.values())))

    def map(self, function: Callable[[Stack], Stack]) -> "Terms":
        return Terms({key: function(value) for key, value in self.items()})

    @property
    def T(self) -> "Terms":
        return self.map(transposed)

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(self | {k: self[k] + x if k in self else x for k, x in other.items()})

    def __sub__(self, other: "Terms") -> "Terms":
        return self + other.map(np.negative)

    def __mul__(self, other: "Terms | Stack | int") -> "Terms":
        if not isinstance(other, Terms):
            return self.map(lambda value: value * other) if np.any(other) else Terms()
        return Terms.summed((i + j, x * y) for i, x in self.items() for j, y in other.items())

    __matmul__ = __mul__

    def substituted(
        self, axis: int, centre: Stack, radius: Stack, one: int, degree: int
    ) -> "Terms":
        """Put (centre + radius · w) / one for a variable, and multiply through by one^degree."""
        step = _DIGIT**axis

        @functools.cache
        def factor(k: int, j: int) -> Stack:
            common = math.comb(k, j) * one ** (degree - k)
            return np.asarray(centre ** (k - j) * radius**j * common)

        return Terms.summed(
            (key - (k - j) * step, value * factor(k, j))
            for key, value in self.items()
            for k in [key // step % _DIGIT]
            for j in range(k + 1)
            if not j or factor(k, j).any()
        )


def whitener(M: Stack) -> Stack:
    """A suggestion of W that makes WᵀMW a multiple of the identity, if M is definite."""
    W = np.ones(1, dtype=object)
    for _ in range(8):
        X = entries(M + transposed(M))
        roots = 1 << bit_lengths(X.diagonal(0, 1, 2))[:, :, None] // 2
        values, vectors = np.linalg.eigh((X / (roots * roots.mT)).astype(float))
        rounded = _whole(2.0**22 * vectors / np.sqrt(np.maximum(np.abs(values), 1e-15))[:, None])
        step = matrices(rounded.astype(object) * (roots.max(axis=1, keepdims=True) // roots))
        W = W * step
        if not np.abs(values[:, 0]).min() < 1e-9:
            break
        M = transposed(step) * M * step
    return W


def is_definite(M: Stack) -> bool:
    return is_definite_on_box(Terms({0: M}), np.zeros(0, dtype=int))


def is_indefinite(M: Stack) -> bool:
    """Whether a vector v is found with vᵀMv < 0."""
    W = whitener(M)
    return bool((diagonals(transposed(W) * M * W).min(axis=1) < 0).all())


def is_definite_on_box(M: Terms, degrees: Indices) -> bool:
    """Whether M(w) ≻ 0 for all w in [−1, 1]ᵈ, with one of `degrees` for each variable.

    The terms within `degrees` are a convex combination of their Bernstein coefficients (Garloff,
    Interval Mathematics, 1985). The others are bounded one by one. So M is definite if each
    coefficient is, less all those bounds.
    """
    exponents = M.exponents(len(degrees))
    if 0 not in M or max(M) >= _DIGIT ** len(degrees) or min(degrees, default=0) < 0:
        return False
    degrees = np.minimum(degrees, exponents.max(axis=0))
    with contextlib.suppress(ArithmeticError, ValueError):
        W = whitener(M[0])
        # A power of two brings every piece's constant term to the same number of bits.
        sizes = bit_lengths(np.abs(diagonals(transposed(W) * M[0] * W)).max(axis=1))
        size = max(sizes.max(), 2 * _BITS[0])
        left = transposed(W) * (1 << (size - sizes))
        M = M.map(lambda X: left * X * W)
        for bits in _BITS:
            terms = M.values() if size >= 2 * bits else (M * 2 ** (2 * bits - size)).values()
            stack: _Whole = entries(np.concatenate(list(terms)), max(size - 2 * bits, 0))
            stack = _machine(stack.reshape(len(M), len(W), *stack.shape[1:]), 2)
            bounds = _lower_bounds(exponents, stack + stack.mT, degrees.tolist())
            least = np.linalg.eigvalsh(bounds.astype(float))[:, 0]
            if least.min() < -(2.0 ** (2 * bits - 10)):
                break
            if _are_definite(bounds, least / 2):
                return True
    return False


def is_semidefinite_on_box(exponents: Indices, stack: Exact, degrees: Indices) -> bool:
    """Whether M(w) ⪰ 0 on [−1, 1]ᵈ, for integers shaped (terms, pieces, n, n).

    Unless M is plainly definite, its Bernstein coefficients of at least the `degrees` are tested
    with no rounding, so that a singular M can pass. A symmetric X has no negative eigenvalue just
    if det(sI + X) has no negative coefficient.
    """
    if is_definite_on_box(Terms.of(exponents, stack), degrees):
        return True
    sizes = (np.maximum(exponents.max(axis=0), degrees) + 1).tolist()
    if math.prod(sizes) * stack[0].size > _MOST_EXACT_ENTRIES:
        return False
    dense = np.zeros((*sizes, *stack.shape[1:]), dtype=object)
    dense[tuple(exponents.T)] = stack + stack.mT
    for axis, size in enumerate(sizes):
        dense = np.moveaxis(np.moveaxis(dense, axis, -1) @ _bernstein_table(size - 1).T, -1, axis)
    coefficients = matrices(dense.reshape(-1, *stack.shape[2:]))
    return is_definite(coefficients) or all(
        min((-M).charpoly().coeffs()) >= 0 for M in coefficients
    )


def _lower_bounds(exponents: Indices, stack: _Whole, degrees: list[int]) -> _Whole:
    """Matrices of which a convex combination is below the polynomial, at each point. Each entry of
    the stack may be off by two, and the result of each division here by one."""
    sizes, n = [int(k) + 1 for k in degrees], stack.shape[-1]
    is_head = (exponents <= degrees).all(axis=1)
    stack = _machine(stack, len(stack) * max(n, 2 ** max(sizes, default=0)))
    kind = object if stack.dtype == object else np.int64
    head = np.zeros((*sizes, *stack.shape[1:]), dtype=kind)
    head[tuple(exponents[is_head].T)] = stack[is_head]
    for axis, size in enumerate(sizes):
        table = np.array(_bernstein_table(size - 1), dtype=kind)
        head = np.moveaxis(head, axis, -1) @ table.T // table[:, 0]
        head = np.moveaxis(head, -1, axis)
    tail = _tail(stack[~is_head], is_odd=(exponents[~is_head] % 2).sum(axis=1) > 0)
    error = 2 * (len(stack) + math.prod(size + 1 for size in sizes if size > 1))
    return np.reshape(head - tail - n * error * np.eye(n, dtype=int), (-1, n, n))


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
    Z = _whole(vectors * np.sqrt(np.abs(values))[..., None, :] * (1 - 1e-15))
    n = stack.shape[-1]
    Z = _machine(Z, int(np.abs(Z).max(initial=0)) * len(Z) * n * n)
    is_negative = (values < 0)[..., None, :]
    residue = stack - (Z * np.where(is_negative, -1, 1)) @ Z.mT
    harmful = Z * (is_odd[:, None, None, None] | is_negative)
    sums = np.abs(residue).sum(axis=(0, 3))
    return (harmful @ Z.mT).sum(axis=0) + sums[..., None] * np.eye(n, dtype=int)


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
