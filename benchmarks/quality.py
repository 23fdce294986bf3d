"""The cost and the verdict of each method's gain."""

import contextlib
import warnings
from typing import NamedTuple

import numpy as np

import pcrobust as pr
from benchmarks import peers
from benchmarks.harness import Table, require

METHODS = ["nominal", "guaranteed cost", "random samples", "paper", "optimal"]
BUNDLED = ["two-mass-spring", "f16", "f16-envelope", "lateral-aircraft", "spring-chain"]
SAMPLES = 50


class Outcome(NamedTuple):
    verdict: str
    cost: float = np.inf
    K: peers.Array | None = None


def compare(problem: pr.Problem) -> dict[str, Outcome]:
    """Each method's gain, with its verdict and its expected cost."""
    plant, Q, R = problem.plant, problem.Q, problem.R
    gains: dict[str, peers.Array | None] = dict.fromkeys(METHODS)
    for name, method in {"nominal": "nominal", "paper": "galerkin", "optimal": "optimal"}.items():
        with contextlib.suppress(pr.DesignError), warnings.catch_warnings():
            warnings.simplefilter("ignore", pr.StabilityWarning)
            warnings.simplefilter("ignore", pr.AccuracyWarning)
            gains[name] = pr.lqr(plant, Q, R, method=method, certify=name == "optimal").K
    gains["guaranteed cost"] = peers.guaranteed_cost_gain(problem)
    starts = [gains[name] for name in ("nominal", "paper", "guaranteed cost")]
    gains["random samples"] = peers.sampled_gain(
        problem, [K for K in starts if K is not None], SAMPLES
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.AccuracyWarning)
        outcomes = {
            name: Outcome("no gain")
            if K is None
            else Outcome(pr.certify(plant, K).verdict, pr.expected_cost(plant, K, Q, R), K)
            for name, K in gains.items()
        }
    best = outcomes["optimal"]
    require(best.verdict != "unstable", "no optimal gain is unstable")
    for name, other in outcomes.items():
        require(other.verdict != "stable" or best.K is not None, f"a gain where {name} has one")
    return outcomes


def bundled(quick: bool) -> Table:
    rows = []
    for name in BUNDLED[: 1 if quick else None]:
        problem = pr.plants.load(name)
        cells = [
            {"stable": o.cost, "unknown": f"({o.cost:.3g})"}.get(o.verdict, o.verdict)
            for o in compare(problem).values()
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pr.AccuracyWarning)
            nominal = pr.lqr(problem.plant, problem.Q, problem.R, method="nominal", certify=False)
            floor = nominal.lower_bound
        rows.append([f"`{name}`", *cells, floor])
    return Table(
        "Expected cost on the bundled plants",
        f"""A number is the cost of a gain that is proved stable. *Guaranteed cost* is the LMI with
        one Lyapunov matrix; for the 13 parameters of `lateral-aircraft` it is imposed on 200 random
        corners, and for `f16-envelope` on 200 random members. For `f16` it covers the allowance.
        *Random samples* is SciPy's BFGS on {SAMPLES} samples, from the first of the
        nominal, the paper's and the guaranteed-cost gains that is stable on them. *Paper* is
        `method="galerkin"` at its default order. *Floor* is the cost that no controller can beat.
        Parentheses mean the verdict "unknown". The Jacobian of `f16-envelope` jumps, so a proof
        must allow for a large error of its fit, which only a cautious loop tolerates. Its costs are
        good to a few percent, and its floor is lowered by that error.""",
        {"Plant": "", **{name.capitalize(): ".6g" for name in METHODS}, "Floor": ".6g"},
        rows,
    )


def random_problem(seed: int) -> pr.Problem:
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 5)
    m = rng.integers(1, 3)
    d = 2 if seed % 4 == 3 else 1
    A, B = rng.normal(size=(1 + d, n, n)) / np.sqrt(n), rng.normal(size=(1 + d, n, m))
    spread = np.array([1] + [rng.uniform(0.05, 0.4) / np.sqrt(3 * d)] * d)[:, None, None]
    parameters = {f"z{i}": (-1, 1) for i in range(d)}
    return pr.Problem(pr.Plant.from_coefficients(spread * A, spread * B, parameters, dt=1), 1, 1)


def random_family(quick: bool) -> Table:
    count = 6 if quick else 300
    results = []
    for seed in range(count):
        problem = random_problem(seed)
        results.append(compare(problem))
        if (K := results[-1]["optimal"].K) is not None:
            members = peers.random_members(problem.plant, 500, seed=1)
            require(peers.worst_radius(members, K) < 1, "a proved gain is stable on samples")
    rows = []
    for name in METHODS:
        verdicts = [result[name].verdict for result in results]
        excess = [
            r[name].cost / r["optimal"].cost - 1 for r in results if r[name].verdict == "stable"
        ]
        counts = map(verdicts.count, ("stable", "unstable", "unknown", "no gain"))
        rows.append(
            [name.capitalize(), *counts, *np.quantile(excess, [0, 0.5, 0.9, 1]).round(6) + 0]
        )
    counts = dict.fromkeys(["Stable", "Unstable", "Unknown", "No gain"], "d")
    percentages = dict.fromkeys(["Least excess", "Median", "90th percentile", "Largest"], ".2%")
    return Table(
        "Random plants",
        f"""{count} seeded discrete-time plants with 2 to 4 states, 1 or 2 inputs and Gaussian
        entries. They are affine in one uniform parameter, or every fourth in two, with a spread of
        5% to 40%. Not all can be stabilised. The excess is the cost of a method's stable gains over
        that of the optimal one. The run fails if another method has a stable gain where `optimal`
        has none.""",
        {"Method": "", **counts, **percentages},
        rows,
    )
