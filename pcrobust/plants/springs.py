"""Masses joined by springs of uncertain stiffness."""

import numbers

import numpy as np
import sympy

import pcrobust as pr


def two_mass_spring(*, dt: float = 0.1) -> pr.Problem:
    """Wie and Bernstein's two unit masses and a spring, with its stiffness uniform on 0.5 to 10.

    The force acts on the first mass. `dt=0` gives continuous time, and any other period the forward
    Euler rule. It is from "Benchmark problems for robust control design", Journal of Guidance,
    Control, and Dynamics, 1992.
    """
    k = sympy.Symbol("k")
    rates = sympy.Matrix([[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]])
    plant = pr.Plant.from_sympy(
        sympy.eye(4) + dt * rates if dt else rates,
        [0, 0, dt or 1, 0],
        {"k": (0.5, 10)},
        dt=dt,
        states=["x1", "x2", "v1", "v2"],
        inputs=["force"],
    )
    return pr.Problem(
        plant,
        Q=1,
        R=1,
        x0=[0, 1, 0, 0],
        outputs={"x1": [1, 0, 0, 0], "x2": [0, 1, 0, 0]},
        units={"x1": "m", "x2": "m", "v1": "m/s", "v2": "m/s", "force": "N", "k": "N/m"},
        description="The two-mass-spring benchmark of Wie and Bernstein",
    )


def spring_chain(masses: int = 4, groups: int = 2) -> pr.Problem:
    """A row of unit masses tied to a wall, with forces on both ends; scales to any size.

    Spring i joins mass i to mass i − 1 and has stiffness k_g, g = i · groups // masses, each
    uniform on [0.7, 1.3]. With S the negative stiffness matrix, h = 0.1 and c = 0.998,
    A = [[I + h²S, hcI], [hS, cI]].
    """
    whole = isinstance(masses, numbers.Integral) and isinstance(groups, numbers.Integral)
    if not whole or not 1 <= groups <= masses <= 250:
        raise pr.InputError(
            f"expected integers with 1 <= groups <= masses <= 250; found {groups!r} and {masses!r}"
        )
    h = 0.1  # the sampling period
    c = 0.998  # the fraction of a mass's speed that friction leaves after one period
    identity = np.eye(masses)
    stretch = identity - np.eye(masses, k=-1)
    group = np.arange(masses) * groups // masses

    def springs(k: np.ndarray) -> np.ndarray:
        """The part of A that is due to springs of the stiffnesses k."""
        S = -stretch.T @ (k[:, None] * stretch)
        return np.block([[h * h * S, 0 * S], [h * S, 0 * S]])

    # Each stiffness is 1 + 0.3 z, and the orthonormal polynomial of degree one is √3 z.
    drift = np.block([[identity, h * c * identity], [0 * identity, c * identity]])
    A = [drift + springs(np.ones(masses))]
    A += [springs(0.3 / np.sqrt(3) * (group == g)) for g in range(groups)]
    B = np.zeros((1, 2 * masses, 2))
    B[0, masses, 0] = B[0, -1, 1] = h
    plant = pr.Plant.from_coefficients(
        A,
        B,
        {f"k{g}": (0.7, 1.3) for g in range(groups)},
        dt=h,
        states=[f"{kind}{i}" for kind in "xv" for i in range(masses)],
        inputs=["first", "last"],
    )
    last = np.eye(2 * masses)[masses - 1]
    return pr.Problem(
        plant,
        Q=1,
        R=1,
        x0=last,
        outputs={"x0": np.eye(2 * masses)[0], f"x{masses - 1}": last},
        description=f"pcrobust's scalable benchmark: {masses} masses, {groups} groups of springs",
    )
