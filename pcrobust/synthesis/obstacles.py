"""Why there is no gain: the mode or the members in the way, and whether that is proved.

`modes` looks for the cause in floating point, and `impossibility` tries to prove it exactly.
"""

import numpy as np

from pcrobust._checks import Array
from pcrobust._display import at_least, point_text, pole_text
from pcrobust.chaos.quadrature import chebyshev_points, corners
from pcrobust.errors import DesignError, ImpossibleError
from pcrobust.numerics.rational import rationals
from pcrobust.numerics.stacks import finite, square_root
from pcrobust.synthesis.impossibility import conflict, exact_member, fixed_poles
from pcrobust.synthesis.modes import Mode, member_at, towards_hidden, weakest_mode
from pcrobust.synthesis.task import Task
from pcrobust.synthesis.textbook import Textbook, regulator_weights
from pcrobust.systems.family import Members

_HIDDEN, _NEARLY_HIDDEN = 1e-13, 1e-6
"""Distances from a hidden mode: that of rounding, and one that can break a Riccati solver."""
_WORTH_PROVING = 1e-3
"""A repeated pole is computed so poorly that its hidden mode can seem this far off."""
_LOPSIDED = 1e8
"""Weights that are this far from the plant's own scale may be to blame for a failure."""


def mean_regulator(task: Task) -> Textbook:
    """The solution for the mean member, or the error that names the mode in its way."""
    require_detectable(task)
    mean = Textbook(task, task.plant.box.mean, task.bound)
    if not finite(mean.K)[0]:
        raise riccati_failure(task)
    require_reachable(task)
    return mean


def require_reachable(task: Task) -> None:
    """Refuse a task whose mean member has a mode that needs stabilising, and that no gain moves."""
    [x] = task.plant.box.mean
    mode = _weakest(task, x)
    if mode.distance <= _NEARLY_HIDDEN and (error := _proved(task, x, mode)):
        raise error
    if mode.distance <= _HIDDEN and task.open_loop.grounds != "exact":
        raise _suspected(task, x, mode)


def require_detectable(task: Task) -> None:
    """Refuse a cost that is blind to a mode which needs stabilising, at the mean and elsewhere."""
    box = task.plant.box
    if len(square_root(task.weights.joint)) == len(task.weights.joint):
        return
    if (mode := _unseen(task, box.mean[0])).distance > _HIDDEN:
        return
    elsewhere = box.physical(chebyshev_points(len(box), 2))
    if all(_unseen(task, x).distance <= _HIDDEN for x in elsewhere):
        raise _blind_cost(task, mode)


def unexcited(task: Task) -> str:
    """In words, a mode on the boundary of stability that the noise misses, if there is one.

    A filter would trust its estimate of that mode for ever, so the best loop would keep the pole.
    """
    time, (n, _) = task.plant.time, task.plant.B.shape
    if task.weights.V is None or not task.wiring.states or task.bound != time.edge:
        return ""
    G = square_root(task.mean_noise[:n, :n]).T
    if G.shape[1] in (0, n):
        return ""
    member = Members(member_at(task.plant, task.plant.box.mean[0]).A, G, np.eye(n), 0 * G)
    mode = weakest_mode(time, member, np.ones(G.T.shape, bool), time.edge, only_marginal=True)
    return _text(task, mode) if mode.distance < _NEARLY_HIDDEN else ""


def riccati_failure(task: Task) -> DesignError:
    """Why the mean member has no stabilising Riccati solution: of its gain, or of its filter."""
    time, box = task.plant.time, task.plant.box
    [x] = box.mean
    unmoved, unseen = _weakest(task, x), _unseen(task, x)
    if error := _proved(task, x, unmoved):
        return error
    if unseen.distance < min(unmoved.distance, _NEARLY_HIDDEN):
        return _blind_cost(task, unseen)
    if unmoved.distance < _NEARLY_HIDDEN:
        return _suspected(task, x, unmoved)
    rivals, is_proved = _rivals(task, box.physical(corners(len(box), 8)))
    if is_proved:
        return _irreconcilable(task, rivals)
    A, B, Q, R, N = _regulator(task, x)
    start = f"no gain was found: at {_where(task, x)}"
    if task.weights.V is not None:
        mode = _unreached(task, A, square_root(task.mean_noise).T, task.bound)
        if mode.distance < _NEARLY_HIDDEN:
            return DesignError(
                f"{start}, the noise does not excite {_text(task, mode)}, so a Kalman filter would "
                "not correct it. Give that state some noise in W"
            )
    # The plant may be sound in its own units, and not in those that the weights imply.
    units = 1 / np.sqrt(Q.diagonal()) if (Q.diagonal() > 0).all() else None
    weak = _unreached(task, A, B, task.bound, units)
    if weak.distance < _NEARLY_HIDDEN:
        return DesignError(
            f"{start}, {_text(task, weak)} is nearly unstabilisable in the units that the weights "
            "give the states. It is not proved that no gain exists. Add an input that reaches it "
            "more strongly, or weigh each state by 1 / (its usual size)^2"
        )
    start += (
        " the Riccati equation is too ill-conditioned to solve. It is not proved that none exists"
    )
    if not 1 / _LOPSIDED < (factor := _balancing_factor(task, A, B, Q, R)) < _LOPSIDED:
        shifted = time.shifted(A[None], B[None], task.bound)
        if finite(time.riccati(*shifted, Q, factor * R, np.sqrt(factor) * N)[1])[0]:
            return DesignError(
                f"{start}. Bring Q and R nearer in scale: it is solved with R times {factor:.0e}"
            )
    if unmoved.distance == np.inf:
        return DesignError(f"{start}. Leave out the modes that are far faster than the rest")
    return DesignError(
        f"{start}. The plant is nearly unstabilisable, most of all {_text(task, unmoved)}. "
        f"{_diagnosis(task, unmoved)[2]}"
    )


def no_gain(task: Task, points: Array) -> DesignError:
    """The error for a search that failed, with `points` the worst members first."""
    box = task.plant.box
    suspects = np.vstack([points[:8], box.physical(corners(len(box), 8)), box.mean])
    modes = [(x, _weakest(task, x)) for x in suspects]
    for x, mode in modes:
        if error := _proved(task, x, mode):
            return error
    spread = box.physical(chebyshev_points(len(box), 16))
    rivals, is_proved = _rivals(task, np.vstack([suspects, spread]))
    if is_proved:
        return _irreconcilable(task, rivals)
    x = towards_hidden(task.open_loop, task.free, task.bound, suspects)
    if error := _proved(task, x, mode := _weakest(task, x)):
        return error
    x, mode = min([*modes, (x, mode)], key=lambda pair: pair[1].distance)
    if mode.distance < _NEARLY_HIDDEN and (mode.distance <= _HIDDEN or not len(rivals)):
        return _suspected(task, x, mode)
    start = f"a {_goal(task, ' that')} was not found; it is not proved that none exists"
    if len(rivals):
        return DesignError(
            f"{start}. In floating point, none serves {_places(task, rivals)}. "
            f"{_advice(task, rivals)}"
        )
    return DesignError(
        f"{start}. The search ended stuck at {_places(task, points[:3])}. {_advice(task, None)}"
    )


def _regulator(task: Task, x: Array) -> tuple[Array, Array, Array, Array, Array]:
    """A, B, Q, R and N of one member with its integrators. Weights on outputs are included."""
    loop = task.bare_cost.loop.at(x[None])
    [Q], [R], [N] = regulator_weights(loop, task.bare_cost.weight)
    return loop.A[0], loop.B[0], Q, R, N


def _weakest(task: Task, x: Array) -> Mode:
    return weakest_mode(task.plant.time, member_at(task.open_loop, x), task.free, task.bound)


def _unreached(task: Task, A: Array, B: Array, bound: float, units: Array | None = None) -> Mode:
    """The weakest mode of (A, B), when the whole state is measured."""
    member = Members(A, B, np.eye(len(A)), np.zeros(B.shape))
    return weakest_mode(task.plant.time, member, np.ones(B.T.shape, bool), bound, units=units)


def _unseen(task: Task, x: Array) -> Mode:
    A, B, Q, R, N = _regulator(task, x)
    free = np.linalg.solve(R, N.T)
    return _unreached(task, (A - B @ free).T, square_root(Q - N @ free).T, task.plant.time.edge)


def _balancing_factor(task: Task, A: Array, B: Array, Q: Array, R: Array) -> float:
    """The factor on R at which the weights ask for a loop about as fast as the plant is."""
    G, rates = B @ np.linalg.solve(R, B.T), A - task.plant.time.edge * np.eye(len(A))
    speed = np.abs(np.linalg.eigvals(rates)).max() or 1.0
    # The first Markov parameter from the inputs to the cost that is not zero.
    for _ in A:
        if (size := np.trace(Q @ G)) > 0:
            return float(size / speed**2)
        G = rates @ G @ rates.T / speed**2
    return 1.0


def _rivals(task: Task, points: Array) -> tuple[Array, bool]:
    """Members that seem to admit no common gain, and whether that is proved."""
    loop = task.open_loop
    rounded = [Members(*map(rationals, member)) for member in zip(*loop.at(points), strict=True)]
    rivals = points[conflict(loop.time, rounded, task.free, task.bound)[0]]
    exact = [member for x in rivals if (member := exact_member(loop, x))]
    return rivals, bool(exact) and conflict(loop.time, exact, task.free, task.bound)[1]


def _proved(task: Task, x: Array, mode: Mode) -> ImpossibleError | None:
    """The error for a suspected mode, if exact arithmetic confirms that no gain moves it."""
    loop = task.open_loop
    if mode.distance > _WORTH_PROVING or not (member := exact_member(loop, x)):
        return None
    if not len(poles := fixed_poles(loop.time, member, mode.cover, task.bound)):
        return None
    mode = mode._replace(pole=poles[loop.time.growth(poles).argmax()])
    fault, reason, advice = _diagnosis(task, mode)
    return ImpossibleError(
        f"no {_goal(task)}, and that is proved: at {_where(task, x)}, {_text(task, mode)} is "
        f"{fault}, since {reason}. {advice}"
    )


def _irreconcilable(task: Task, rivals: Array) -> ImpossibleError:
    return ImpossibleError(
        f"no {_goal(task)}, and that is proved: none serves {_places(task, rivals)}. "
        f"{_advice(task, rivals)}"
    )


def _suspected(task: Task, x: Array, mode: Mode) -> DesignError:
    fault, _, advice = _diagnosis(task, mode)
    return DesignError(
        f"a gain was not found: at {_where(task, x)}, {_text(task, mode)} is {fault}, or nearly "
        f"so, which is not proved. {advice}"
    )


def _blind_cost(task: Task, mode: Mode) -> DesignError:
    return DesignError(
        f"at {_where(task, task.plant.box.mean[0])}, {_text(task, mode)} is undetectable: it is "
        "not stable, and the cost does not see it. Give it a weight in Q"
    )


def _diagnosis(task: Task, mode: Mode) -> tuple[str, str, str]:
    """What the mode is, why, and what to do about it."""
    inputs, measurements = mode.cover
    narrow = ", or narrow the parameters"
    if len(task.wiring.integrators) and np.isclose(mode.pole, task.plant.time.edge, 0, _HIDDEN):
        narrow = ", integrate fewer signals" + narrow
    if inputs.all():
        return "unstabilisable", "no input moves it", f"Add an input that reaches it{narrow}"
    if measurements.all():
        advice = f"Add a sensor that sees it to measured={narrow}"
        return "undetectable from the measurements", "none of them shows it", advice
    reason = "no free entry of the gain moves it"
    return "a fixed mode of the structure", reason, f"Free more entries of structure={narrow}"


def _advice(task: Task, rivals: Array | None) -> str:
    """What could widen the choice of controllers, given the members that conflict, if known."""
    names, wiring, steps = task.plant.box.names, task.wiring, []
    if rivals is not None:
        names = tuple(name for name, x in zip(names, rivals.T, strict=True) if np.ptp(x))
    if names:
        steps.append("narrow the parameters")
        if set(names) <= set(wiring.schedule.ranges):
            steps.append("raise the degree in schedule=")
        else:
            listed = ", ".join(names)
            steps.append(f"pass schedule= with those that are known on line (of {listed})")
    if not (wiring.states or task.free.all()):
        steps.append("free more entries of structure=")
    if not _sees_every_state(task):
        steps.append("measure more")
        steps.append(
            "raise controller_states=" if wiring.states else "use lqg for a controller with states"
        )
    if task.bound != task.plant.time.edge:
        steps.append("ask for less decay")
    text = ", or ".join(steps) or "add an input"
    return text[0].upper() + text[1:]


def _sees_every_state(task: Task) -> bool:
    direct = task.wiring.sensors[:, : len(task.plant.states)]
    return len(square_root(direct.T @ direct)) == len(task.plant.states)


def _goal(task: Task, joint: str = "") -> str:
    """Such as "gain stabilises every member". A claim is about this form of controller only."""
    wiring, time = task.wiring, task.plant.time
    form = f"controller with {wiring.states} states" if wiring.states else "gain"
    form += " of this structure" * (not wiring.states and not task.free.all())
    form += " on these measurements" * (not _sees_every_state(task))
    form += " with this schedule" * bool(wiring.schedule.ranges)
    if task.bound == time.edge:
        return f"{form}{joint} stabilises every member"
    return f"{form}{joint} keeps the {time.measure} of every member below {at_least(task.bound)}"


def _text(task: Task, mode: Mode) -> str:
    state = task.open_loop.states[mode.state]
    return f"the mode with pole {pole_text(complex(mode.pole))} (mostly {state})"


def _where(task: Task, x: Array) -> str:
    return point_text(task.plant.box.named(x))


def _places(task: Task, points: Array) -> str:
    return " and ".join(dict.fromkeys(f"({_where(task, x)})" for x in points))
