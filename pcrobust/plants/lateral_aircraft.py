"""The lateral motion of an aircraft, with thirteen uncertain stability derivatives."""

import sympy

import pcrobust as pr

_NOMINAL = {
    "Lp": -2.93,
    "Lb": -4.75,
    "Lr": 0.78,
    "gV": 0.086,
    "Yb": -0.11,
    "Nbd": 0.1,
    "Np": -0.042,
    "Nb": 2.601,
    "Nr": -0.29,
    "Lda": -3.91,
    "Ydr": 0.035,
    "Ndr": -2.5335,
    "Nda": 0.31,
}


def lateral_aircraft(*, spread: float = 0.1) -> pr.Problem:
    """The lateral aircraft of Tempo, Calafiore and Dabbene, with 13 uncertain derivatives.

    Each is uniform within the fraction `spread` of its nominal value. The plant is sampled at
    0.05 s by the forward Euler rule. It is from "Randomized Algorithms for Analysis and Control of
    Uncertain Systems", Springer, 2005.
    """
    Lp, Lb, Lr, gV, Yb, Nbd, Np, Nb, Nr, Lda, Ydr, Ndr, Nda = sympy.symbols(list(_NOMINAL))
    A = sympy.Matrix(
        [[0, 1, 0, 0], [0, Lp, Lb, Lr], [gV, 0, Yb, -1], [Nbd * gV, Np, Nb + Nbd * Yb, Nr - Nbd]]
    )
    B = sympy.Matrix([[0, 0], [0, Lda], [Ydr, 0], [Ndr + Nbd * Ydr, Nda]])
    states = ["bank", "roll rate", "sideslip", "yaw rate"]
    inputs = ["rudder", "aileron"]
    plant = pr.Plant.from_sympy(
        sympy.eye(4) + A / 20,
        B / 20,
        {name: (x - spread * abs(x), x + spread * abs(x)) for name, x in _NOMINAL.items()},
        dt=0.05,
        states=states,
        inputs=inputs,
    )
    return pr.Problem(
        plant,
        Q=1,
        R=1,
        x0=[0.2, 0, 0.1, 0],
        outputs={"bank": [1, 0, 0, 0], "sideslip": [0, 0, 1, 0]},
        units={name: "rad/s" if "rate" in name else "rad" for name in states + inputs},
        description="The lateral aircraft of Tempo, Calafiore and Dabbene",
    )
