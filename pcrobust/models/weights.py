"""From a user's weights and noises, by name or by size, to `Weights`, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pcrobust import _checks
from pcrobust._checks import Array
from pcrobust.errors import InputError
from pcrobust.models.layout import layouts_of, located, on_states
from pcrobust.systems.family import Family
from pcrobust.systems.labels import as_map, axes_of, in_order, on_one_list
from pcrobust.systems.weights import Weights, covariance
from pcrobust.verifier.formula import block, support


def weights_for(
    family: Family,
    integrators: tuple[str, ...],
    sensors: tuple[str, ...],
    Q: Any,
    R: Any,
    N: Any = None,
    x0: Any = None,
    W: Any = None,
    V: Any = None,
) -> Weights:
    """Weights by name or by size, for the plant's states and then the named integrators."""
    states, k, m = (*family.states, *integrators), len(integrators), len(family.inputs)
    layouts, n, own = layouts_of(family, k), len(states), np.arange(family.own)
    outputs, inputs = np.zeros(len(family.outputs)), family.inputs
    noisy = (*inputs, *family.disturbance_names)
    if family.is_transfer:
        if x0 is None and W is None and V is None:
            # A unit impulse at each input stands in for the states, and has the cost of this noise.
            W = dict.fromkeys((*noisy, *integrators), 1.0)
        Q = _for_signals(Q, (*family.outputs, *integrators), n)
        W = _for_signals(W, family.all_inputs, n)
    Q, W = as_map(Q, family.outputs), as_map(W, noisy)
    Q = on_one_list(Q, "Q", states)
    R, V = on_one_list(R, "R", inputs), on_one_list(V, "V", sensors)
    W, N = on_one_list(W, "W", states), in_order(N, "N", states, inputs)
    x0 = on_one_list(x0, "x0", states)
    if isinstance(Q, Mapping):
        diagonal = np.zeros(n + len(outputs))
        diagonal[located(family, Q, states)] = _entries(Q, "Q")
        Q, outputs = np.split(diagonal, [n])
    else:
        Q = _padded(Q, "Q", layouts, n, everywhere=np.r_[own, n - k : n])
    if N is not None and k + family.past:
        N = on_states(family, _checks.real_array(N, "N").T, "N.T", k, rows=m).T
    if x0 is not None:
        if W is not None or V is not None:
            raise InputError("give either x0, for a cost from an initial state, or noises W and V")
        x0 = _padded(x0, "x0", layouts, n, everywhere=own if len(own) == 1 else None)
    weights = Weights.of(n, m, Q, _by_name(R, "R", "input", inputs), N, x0)
    weights = replace(weights, outputs=_checks.frozen(outputs))
    if W is None and V is None:
        return weights
    at_inputs = np.zeros(len(noisy))
    if isinstance(W, Mapping):
        W, at_inputs = np.split(_by_name(W, "W", "state or input", (*states, *noisy)), [n])
    D = support(block([[family.D, family.disturbance_matrices[1]]]))
    if not family.time.dt and (is_direct := (outputs > 0) & (D @ at_inputs > 0)).any():
        raise InputError(
            f"a noise or an impulse at an input reaches {family.outputs[is_direct.argmax()]} "
            "directly, and in continuous time its cost is infinite. Filter it, or sample the plant"
        )
    W = _padded(0 if W is None else W, "W", layouts, n, own)
    V = None if V is None else covariance(_by_name(V, "V", "signal", sensors), "V", len(sensors))
    return replace(weights, X0=covariance(W, "W", n), V=V, inputs=_checks.frozen(at_inputs))


def _for_signals(value: Any, names: Sequence[str], states: int) -> Any:
    """A number or a diagonal as a map from these names, if it fits them. A full matrix of the
    states' size stays one."""
    if value is None or isinstance(value, Mapping) or any(axes_of(value)):
        return value
    array = _checks.real_array(value, "a weight")
    if array.shape == (len(names),) * 2 != (states,) * 2 and not np.triu(array + array.T, 1).any():
        array = array.diagonal()
    if array.ndim > 1 or array.size not in (1, len(names)):
        return value
    return dict(zip(names, np.broadcast_to(array, len(names)).tolist(), strict=True))


def weight_of(family: Family, weights: Weights, integrators: Sequence[str] = ()) -> Array | Any:
    """Q as a user gives it: a matrix, or a map from names if an output has a weight."""
    if not weights.outputs.any():
        return weights.Q
    names = (*family.states, *integrators, *family.outputs)
    return _named(names, [*weights.Q.diagonal(), *weights.outputs])


def noise_of(family: Family, weights: Weights, integrators: Sequence[str] = ()) -> Array | Any:
    """W as a user gives it: a matrix, or a map from names if an input has a noise."""
    if not weights.inputs.any():
        return weights.X0
    names = (*family.states, *integrators, *family.inputs, *family.disturbance_names)
    return _named(names, [*weights.X0.diagonal(), *weights.inputs])


def _named(names: Sequence[str], entries: Sequence[float]) -> dict[str, float]:
    return {name: float(entry) for name, entry in zip(names, entries, strict=True) if entry}


def _entries(given: Mapping[str, Any], name: str) -> Array:
    values = np.array([_checks.number(x, f"{name}[{key!r}]") for key, x in given.items()])
    if (values < 0).any():
        raise InputError(f"{name}[{list(given)[values.argmin()]!r}] must not be negative")
    return values


def _by_name(value: Any, name: str, kind: str, known: Sequence[str]) -> Any:
    """The diagonal of a weight that is given by name, and any other as it is."""
    if not isinstance(value, Mapping):
        return value
    chosen = [known.index(_checks.one_of(key, kind, known)) for key in value]
    return _entries(value, name) @ np.eye(len(known))[chosen]


def _padded(
    value: Any, name: str, layouts: dict[int, Array], size: int, everywhere: Array | None
) -> Any:
    """A vector or a square matrix on all the states. A number stands for those of `everywhere`."""
    array = _checks.real_array(value, name)
    if array.size == 1:
        if everywhere is None or len(everywhere) == size:
            return array
        diagonal = array.item() * np.eye(size)[everywhere].sum(axis=0)
        return np.diag(diagonal) if array.ndim == 2 else diagonal
    if array.ndim > 2 or max(array.shape) not in layouts:
        return array
    spread = np.eye(size)[layouts[max(array.shape)]]
    if array.size == len(spread):
        return array.ravel() @ spread
    return spread.T @ array @ spread if array.shape == (len(spread),) * 2 else array
