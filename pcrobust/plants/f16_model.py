"""The longitudinal equations of motion of the F-16.

The model is that of Stevens and Lewis, "Aircraft Control and Simulation", Wiley, 1992, with
wind-tunnel data from Nguyen and others, NASA TP-1538, 1979.
Units are feet, slugs, pounds and seconds.
"""

import math
from collections.abc import Sequence

GRAVITY = 32.17
MASS = 636.94
WING_AREA = 300.0
CHORD = 11.32
PITCH_INERTIA = 55814.0
REFERENCE_XCG = 0.35

# The coefficients of axial force (X), normal force (Z) and pitching moment (M). A Q marks the
# derivative with respect to the pitch rate.
# Columns: angle of attack from −10° to 45° in steps of 5°. Rows: elevator from −24° to 24° in 12°.
_CX = [
    [-0.099, -0.081, -0.081, -0.063, -0.025, 0.044, 0.097, 0.113, 0.145, 0.167, 0.174, 0.166],
    [-0.048, -0.038, -0.04, -0.021, 0.016, 0.083, 0.127, 0.137, 0.162, 0.177, 0.179, 0.167],
    [-0.022, -0.02, -0.021, -0.004, 0.032, 0.094, 0.128, 0.13, 0.154, 0.161, 0.155, 0.138],
    [-0.04, -0.038, -0.039, -0.025, 0.006, 0.062, 0.087, 0.085, 0.1, 0.11, 0.104, 0.091],
    [-0.083, -0.073, -0.076, -0.072, -0.046, 0.012, 0.024, 0.025, 0.043, 0.053, 0.047, 0.04],
]
_CM = [
    [0.205, 0.168, 0.186, 0.196, 0.213, 0.251, 0.245, 0.238, 0.252, 0.231, 0.198, 0.192],
    [0.081, 0.077, 0.107, 0.11, 0.11, 0.141, 0.127, 0.119, 0.133, 0.108, 0.081, 0.093],
    [-0.046, -0.02, -0.009, -0.005, -0.006, 0.01, 0.006, -0.001, 0.014, 0, -0.013, 0.032],
    [-0.174, -0.145, -0.121, -0.127, -0.129, -0.102, -0.097, -0.113, -0.087, -0.084, -0.069, -0.006],  # noqa: E501
    [-0.259, -0.202, -0.184, -0.193, -0.199, -0.15, -0.16, -0.167, -0.104, -0.076, -0.041, -0.005],
]  # fmt: skip
_CZ = [0.77, 0.241, -0.1, -0.416, -0.731, -1.053, -1.366, -1.646, -1.917, -2.12, -2.248, -2.229]
_CXQ = [-0.267, -0.11, 0.308, 1.34, 2.08, 2.91, 2.76, 2.05, 1.5, 1.49, 1.83, 1.21]
_CZQ = [-8.8, -25.8, -28.9, -31.4, -31.2, -30.7, -27.7, -28.2, -29, -29.8, -38.3, -35.3]
_CMQ = [-7.21, -0.54, -5.23, -5.26, -6.11, -6.64, -5.69, -6, -6.2, -6.4, -6.6, -6]


def _lookup(values: Sequence[float], position: float) -> float:
    """Linear interpolation at a fractional index, continued linearly past both ends."""
    i = min(max(math.floor(position), 0), len(values) - 2)
    return values[i] + (position - i) * (values[i + 1] - values[i])


def dynamics(
    x: Sequence[float], u: Sequence[float], altitude: float = 10_000.0, xcg: float = 0.30
) -> list[float]:
    """dx/dt for x = (V ft/s, α rad, θ rad, q rad/s) and u = (thrust lb, elevator deg).

    `altitude` is in feet, and `xcg` is the centre of gravity as a fraction of the chord.
    """
    V, alpha, theta, q = map(float, x)
    thrust, elevator = map(float, u)
    column = (math.degrees(alpha) + 10) / 5
    row = (elevator + 24) / 12
    q_hat = CHORD * q / (2 * V)  # the pitch rate, made dimensionless
    Cx = _lookup([_lookup(line, column) for line in _CX], row) + q_hat * _lookup(_CXQ, column)
    Cz = _lookup(_CZ, column) - 0.19 * elevator / 25 + q_hat * _lookup(_CZQ, column)
    Cm = _lookup([_lookup(line, column) for line in _CM], row) + q_hat * _lookup(_CMQ, column)
    Cm += (REFERENCE_XCG - xcg) * Cz

    density = 2.377e-3 * (1 - 0.703e-5 * altitude) ** 4.14
    force = density * V**2 / 2 * WING_AREA
    ax = (force * Cx + thrust) / MASS - GRAVITY * math.sin(theta)
    az = force * Cz / MASS + GRAVITY * math.cos(theta)
    return [
        ax * math.cos(alpha) + az * math.sin(alpha),
        q + (az * math.cos(alpha) - ax * math.sin(alpha)) / V,
        q,
        force * CHORD * Cm / PITCH_INERTIA,
    ]
