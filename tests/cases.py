"""Plants with known answers. The best costs are local optima from descent on dense Gauss rules."""

from typing import NamedTuple

import chaospy
import numpy as np
import sympy

import pcrobust as pr

from support import scalar

# The gains of Tadiparthi and Bhattacharya's own code for the F-16, by order.
AUTHORS_GAINS = {
    1: [[-2.081095, -25.341624, 44.181176, 5.790262], [-0.964668, -23.315505, 43.056458, 9.396805]],
    2: [[-2.106735, -26.477773, 45.816557, 6.103068], [-0.964185, -23.50094, 43.593346, 9.699358]],
    3: [[-2.118165, -26.890597, 46.410679, 6.219486], [-0.963989, -23.628678, 43.832449, 9.799711]],
    4: [[-2.124764, -27.147769, 46.757451, 6.277597], [-0.963878, -23.69847, 43.967423, 9.853089]],
    5: [[-2.128998, -27.316587, 46.980432, 6.312625], [-0.963804, -23.744385, 44.055268, 9.887339]],
    6: [[-2.131986, -27.436474, 47.137258, 6.336659], [-0.963752, -23.778591, 44.117572, 9.911057]],
    7: [[-2.134251, -27.52792, 47.255405, 6.354244], [-0.963712, -23.805647, 44.164832, 9.928558]],
}
PAPERS_GAIN = np.array(AUTHORS_GAINS[7])


def two_mass(distribution=(0.5, 10)):
    A = [[1, 0, 0.1, 0], [0, 1, 0, 0.1], ["-0.1*k", "0.1*k", 1, 0], ["0.1*k", "-0.1*k", 0, 1]]
    return pr.Plant.from_sympy(A, [0, 0, 0.1, 0], {"k": distribution}, dt=0.1)


def two_mass_continuous():
    A = [[0, 0, 1, 0], [0, 0, 0, 1], ["-k", "k", 0, 0], ["k/m", "-k/m", 0, 0]]
    return pr.Plant.from_sympy(A, [0, 0, 1, 0], {"k": (0.5, 2), "m": (0.7, 1.3)}, dt=0)


def three_state():
    A = [[1.2, 0, -0.5], [0.4, "p", 0], [2, 1, 0.4]]
    return pr.Plant.from_sympy(A, ["p", 0, 1], {"p": (-0.3, 0.3)}, dt=1)


def galerkin_fails():
    A = [["-0.7 + 0.3*z", "1 - 0.2*z"], ["-0.1*z", "-1.3 - 0.1*z"]]
    return pr.Plant.from_sympy(A, ["-0.4 - 0.1*z", "-0.5 - 0.2*z"], {"z": (-1, 1)}, dt=1)


def corner():
    return scalar("0.6 + 0.25*p + 0.25*q", 1, p=(-1, 1), q=(-1, 1))


def oliveira(reach):
    """Published: stable up to a reach of 0.4619, and with one Lyapunov matrix up to 0.4279."""
    A = [[0.8, -0.25, 0, 1], [1, 0, 0, 0], ["0.8*z", "-0.5*z", 0.2, "0.03 + z"], [0, 0, 1, 0]]
    return pr.Plant.from_sympy(A, None, {"z": (-reach, reach)}, dt=1)


def no_common_lyapunov():
    """From the ROLMIP manual."""
    A = [["0.5 - 0.4*a", "0.9*a"], ["1 - a", "0.5 - 0.4*a"]]
    return pr.Plant.from_sympy(A, None, {"a": (0, 1)}, dt=1)


def two_state_continuous():
    A = [["-4 - 2*z", "4 + 2*z"], ["-5 - z", "4*z"]]
    return pr.Plant.from_sympy(A, None, {"z": (-1, 1)}, dt=0)


def two_carts():
    """MathWorks' example: the second cart's position is fed back by 100((s + 1)/(0.001s + 1))³."""
    k, m1, m2 = sympy.symbols("k m1 m2")
    x = sympy.symbols("x:7")
    signal, filters = x[1], []
    for state in x[4:]:
        filters.append(1000 * (signal - state))
        signal = 1000 * signal - 999 * state
    spring = k * (x[0] - x[1])
    rates = sympy.Matrix([x[2], x[3], (-spring - 100 * signal) / m1, spring / m2, *filters])
    parameters = dict.fromkeys(["k", "m1", "m2"], (0.8, 1.2))
    return pr.Plant.from_sympy(rates.jacobian(x), None, parameters, dt=0)


class DesignCase(NamedTuple):
    plant: object
    cost: float
    K: list
    floor: float | None
    Q: float = 1
    tolerance: float = 1e-5


DESIGNS = {
    "two_mass": DesignCase(
        two_mass, 1058.6841, [-3.517576, 2.257041, -4.698761, 1.225818], 961.14281
    ),
    "two_mass_beta": DesignCase(
        lambda: two_mass(chaospy.Beta(2, 5, 0.5, 10)),
        505.67257,
        [-2.991582, 1.684945, -3.761751, 0.2680135],
        461.46889,
    ),
    "three_state": DesignCase(
        three_state, 51.226243, [-0.7643449, -0.9471396, -0.3231047], 21.086704
    ),
    "galerkin_fails": DesignCase(galerkin_fails, 34.409649, [0.5842276, -3.050791], 21.937458),
    "corner": DesignCase(corner, 0.017433, [-0.1], None, Q=1e-4, tolerance=0.02),
    "aircraft": DesignCase(
        lambda: pr.plants.load("lateral-aircraft").plant,
        80.097708,
        [
            [0.2501289, 0.1191562, -0.6100891, 1.103319],
            [0.8812102, 0.6180925, -0.6109181, 0.09100768],
        ],
        80.021728,
        tolerance=1e-3,
    ),
    "two_mass_continuous": DesignCase(
        two_mass_continuous, 15.546231, [-1.782097, 0.3705755, -2.221282, -1.090657], 15.265429
    ),
}
