"""A table means what its labels say, in whatever order they stand."""

import control
import numpy as np
import pandas as pd
import pytest
import sympy

import pcrobust as pr

STATES, INPUTS = ["x", "v"], ["F", "G"]
A, B = np.array([[0, 1], [-2, -0.1]]), np.array([[0.2, 0], [1, 0.5]])
K, Q = np.array([[-3, -0.5], [-1, -2.0]]), np.array([[100, 2], [2, 1.0]])
PLANT = pr.Plant.from_coefficients(
    [A], [B], {}, dt=0, states=STATES, inputs=INPUTS, C=[1, 2], outputs=["y"]
)


def backwards(M, rows=None, columns=None):
    """A table that means M, with each labelled axis reversed."""
    if np.ndim(M) == 1:
        return pd.Series(M, rows)[::-1]
    table = pd.DataFrame(M, rows, columns)
    return table.iloc[:: -1 if rows else 1, :: -1 if columns else 1]


def cost(gain=K, Q=1, R=1, **options):
    return pr.expected_cost(PLANT, gain, Q, R, **options)


CALLS = {
    "K": (cost, K, INPUTS, STATES),
    "Q": (lambda Q: cost(Q=Q), Q, STATES, STATES),
    "diagonal of Q": (lambda Q: cost(Q=Q), [100, 1], STATES),
    "row of Q": (lambda Q: cost(Q=Q), [[100, 1]], None, STATES),
    "R": (lambda R: cost(R=R), [1, 9], INPUTS),
    "N": (lambda N: cost(N=N), K / 10, STATES, INPUTS),
    "x0": (lambda x0: cost(x0=x0), [1, 3], STATES),
    "W": (lambda W: cost(W=W), Q, STATES, STATES),
    "V": (lambda V: cost(pr.Controller(-1, [1, 2], [[-1], [0]], 0), W=1, V=V), [1, 9], STATES),
    "D": (lambda D: cost(pr.Controller(None, None, None, D)), K, INPUTS, STATES),
    "D on names": (
        lambda D: cost(pr.Controller(None, None, None, D, measured=STATES)),
        K,
        INPUTS,
        STATES,
    ),
    "B": (lambda B: cost(pr.Controller(-1, B, [[-1], [0]], 0)), [[1, 2]], None, STATES),
    "sensors": (
        lambda C: cost(pr.Controller(None, None, None, [-1, 0], measured=C)),
        [[1, 2]],
        None,
        STATES,
    ),
    "structure": (
        lambda S: pr.lqr(PLANT, 1, 1, structure=S).cost,
        [[1, 1], [0, 1]],
        INPUTS,
        STATES,
    ),
    "integral": (lambda C: pr.lqr(PLANT, 1, 1, integral_action=C).cost, [[1, 2]], None, STATES),
    "start": (lambda x0: pr.simulate(PLANT, K, x0, 3).mean, [1, 3], STATES),
    "outputs": (lambda C: pr.worst_gain(PLANT, K, outputs=C).lower, [[1, 2]], None, STATES),
    "inputs": (lambda E: pr.worst_gain(PLANT, K, inputs=E).lower, [[1], [2]], STATES, None),
    "problem": (lambda x0: pr.Problem(PLANT, 1, 1, x0=x0).x0, [1, 3], STATES),
    "surrogate": (lambda K: pr.surrogate(PLANT, 1, 1, order=0).closed_loop(K), K, INPUTS, STATES),
    "plant": (
        lambda B: pr.Plant.from_sympy(pd.DataFrame(A, STATES, STATES), B, {}, dt=0).at()[1],
        B,
        STATES,
        None,
    ),
    "guess": (
        lambda x: pr.trim(lambda x, u: u - x, {}, x=x, u=[1, 2], states=STATES, fixed=STATES).x,
        [1, 2],
        STATES,
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_labels_are_followed(name):
    call, M, *labels = CALLS[name]
    np.testing.assert_allclose(call(backwards(M, *labels)), call(M))


def test_a_series_of_weights_is_a_map():
    for weights in {"v": 2.0}, {"y": 3.0, "x": 1.0}:
        assert cost(Q=pd.Series(weights)) == cost(Q=weights)


def test_the_names_of_a_system_are_followed():
    system = control.ss([], [], [], K[::-1, ::-1], inputs=STATES[::-1], outputs=INPUTS[::-1])
    for measured in None, STATES:
        assert cost(pr.Controller.from_control(system, measured=measured)) == cost()


def test_a_controller_finds_its_signals_in_a_plant_of_another_order():
    design, names = pr.lqr(PLANT, Q, [1, 9]), {"states": STATES[::-1], "inputs": INPUTS[::-1]}
    other = pr.Plant.from_coefficients([A[::-1, ::-1]], [B[::-1, ::-1]], {}, dt=0, **names)
    found = pr.expected_cost(other, design.controller, Q[::-1, ::-1], [9, 1])
    assert found == pytest.approx(design.cost)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cost(pd.DataFrame(K, INPUTS, ["x", "V"])), "column of K 'V'.*Did you mean 'v'"),
        (lambda: cost(pd.DataFrame(K, STATES, INPUTS)), "unknown row of K"),
        (lambda: cost(Q=pd.Series([1, 2], ["x", "x"])), "label twice"),
        (lambda: cost(np.ma.masked_equal(K, -1)), "K has masked entries"),
        (lambda: cost([np.ma.masked_equal(row, -1) for row in K]), "K has masked entries"),
        (
            lambda: pr.Plant.from_function(
                lambda: (backwards(A, STATES, STATES), None), {}, dt=0, states=STATES
            ),
            "one order",
        ),
        (
            lambda: pr.Plant.from_samples(
                {"a": [0, 1]},
                [pd.DataFrame(A, STATES, STATES), backwards(A, STATES, STATES)],
                None,
                dt=0,
            ),
            "one order",
        ),
    ],
)
def test_labels_that_cannot_be_followed_are_refused(call, words):
    with pytest.raises(pr.InputError, match=words):
        call()


def test_foreign_labels_are_warned_of():
    with pytest.warns(pr.AccuracyWarning, match="in the order in which they stand"):
        assert cost(pd.DataFrame(K, columns=["position", "speed"])) == cost()


@pytest.mark.parametrize("B", [[[1], [2]], [1, 2], pd.DataFrame([[1], [2]])])
@pytest.mark.parametrize("count", [2, 3])
def test_samples_take_a_table_of_points_and_one_b(B, count):
    table = pd.DataFrame({"a": np.linspace(1, 3, count)})
    plant = pr.Plant.from_samples(table, [[[-a, 0], [1, -1]] for a in table.a], B, dt=0)
    np.testing.assert_allclose(np.hstack(plant.at(a=2)), [[-2, 0, 1], [1, -1, 2]], atol=1e-12)


@pytest.mark.parametrize(
    "columns", [sympy.symbols("v x"), pd.MultiIndex.from_tuples([("v", "m/s"), ("x", "m")])]
)
def test_symbols_and_pairs_are_labels_too(columns):
    plant = pr.Plant.from_sympy([[1.1, 0], [0, 0.5]], [1, 0], {}, dt=1, states=["x", "v"])
    assert pr.certify(plant, pd.DataFrame([[0.0, -1]], columns=columns)).K.tolist() == [[-1, 0]]
    gain = pr.Controller(None, None, None, pd.DataFrame([[-1.0]], columns=["v"]), measured=["x"])
    with pytest.warns(pr.AccuracyWarning, match="calls a measurement 'v'"):
        pr.certify(plant, gain)
