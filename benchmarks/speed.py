"""Times against peers that reach the same answer, measured in one run."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

import pcrobust as pr
from benchmarks import peers
from benchmarks.harness import VERIFIED, Table, require, timed
from pcrobust import lmi

Row = list[Any]


def against_picos(f16: pr.Problem, order: int) -> Row:
    model = pr.surrogate(f16.plant, f16.Q, f16.R, order=order, normalization="classical")
    peers.first_program(pr.surrogate(f16.plant, f16.Q, f16.R, order=0))  # QICS compiles itself
    theirs, P = timed(partial(peers.first_program, model))
    ours, design = timed(partial(_galerkin, f16, order), 10)
    require(np.allclose(design.K, _recovered(model, P), rtol=1e-3), "the first program's gain")
    return [f"Galerkin gain, order {order}", ours, "first program in PICOS, with QICS", theirs]


def against_scipy(f16: pr.Problem, order: int) -> Row:
    model = pr.surrogate(f16.plant, f16.Q, f16.R, order=order, normalization="classical")
    matrices = model.A_pc, model.B_pc, model.Q_pc, model.R_pc
    theirs, P = timed(partial(scipy.linalg.solve_discrete_are, *matrices), 2)
    ours, design = timed(partial(_galerkin, f16, order), 2)
    require(np.allclose(design.K, _recovered(model, P), rtol=1e-5), "SciPy's Riccati gain")
    return [f"Galerkin gain, {len(P)} states", ours, "`solve_discrete_are` alone", theirs]


def _galerkin(f16: pr.Problem, order: int) -> pr.Design:
    return pr.lqr(f16.plant, f16.Q, f16.R, method="galerkin", order=order, certify=False)


def _recovered(model: pr.Surrogate, P: peers.Array) -> peers.Array:
    """The paper's gain, from the solution P of the expanded plant's Riccati equation."""
    terms = len(model.basis)
    BP = model.B_pc.T @ P
    S, T = model.R_pc + BP @ model.B_pc, BP @ model.A_pc
    return -np.linalg.solve(
        *(np.einsum("iaib->ab", M.reshape(terms, 2, terms, -1)) for M in (S, T))
    )


def assembly(f16: pr.Problem, order: int) -> list[Row]:
    def projected() -> lmi.Model:
        model = lmi.Model(f16.plant.parameters)
        A, B = model.matrices(f16.plant)
        P = model.symmetric("P", 4, degree=order)
        model.projected(lmi.riccati_lower_bound(A, B, P, f16.Q, f16.R, dt=0.01) >> 0, order)
        model.maximize(lmi.expectation(lmi.trace(P)))
        return model

    def first_program() -> lmi.Model:
        model = lmi.Model()
        pc = pr.surrogate(f16.plant, f16.Q, f16.R, order=order)
        P = model.symmetric("P", len(pc.A_pc))
        model.for_all(lmi.riccati_lower_bound(pc.A_pc, pc.B_pc, P, pc.Q_pc, pc.R_pc, dt=0.01) >> 0)
        model.maximize(lmi.trace(P))
        return model

    rows = []
    for name, build in {"a projected LMI": projected, "the first program": first_program}.items():
        ours, problem = timed(lambda build=build: build().to_picos(), 3)
        theirs = min(timed(problem.copy().solve)[0] for _ in range(3))
        require(build().solve().status == "optimal", f"{name} is solved")
        rows.append([f"Assembly of {name}, order {order}", ours, "its solve by CVXOPT", theirs])
    return rows


def proof(f16: pr.Problem, K: peers.Array | None, samples: int) -> list[Row]:
    loop = "open loop" if K is None else "paper's gain"
    members = peers.random_members(f16.plant, 1000)
    closed = np.array([A if K is None else A + B @ K for _, A, B in members] * (samples // 1000))
    theirs, poles = timed(partial(np.linalg.eigvals, closed), 3)
    ours, certificate = timed(partial(pr.certify, f16.plant, K), 3)
    verifying, is_valid = timed(certificate.verify, 3)
    require(is_valid and np.abs(poles).max() < 1, f"the F-16 is stable, {loop}")
    peer = f"eigenvalues of {samples:,} samples"
    return [
        [f"Proof, {loop}", ours, peer, theirs],
        [f"`verify()`, {loop}", verifying, peer, theirs],
    ]


def against_bfgs(masses: int, groups: int) -> list[Row]:
    problem = pr.plants.load("spring-chain", masses=masses, groups=groups)
    design = partial(pr.lqr, problem.plant, problem.Q, problem.R, certify=False)
    ours, found = timed(design, 5)
    with_cost, _ = timed(lambda: design().cost, 5)
    members = peers.gauss_members(problem.plant, 6)
    start = design(method="nominal").K
    theirs, (_, cost) = timed(partial(peers.bfgs, members, problem.Q, problem.R, start))
    require(abs(cost / found.cost - 1) < 1e-6, "BFGS reaches the same cost")
    task = f"Optimal gain of `spring_chain({masses}, {groups})`, no proof"
    peer = f"SciPy's BFGS on {len(members)} Gauss nodes"
    return [
        [task, ours, peer, theirs],
        ["The same, with `cost` and its error read", with_cost, peer, theirs],
    ]


def against_monte_carlo(f16: pr.Problem, K: peers.Array, steps: int, samples: int) -> list[Row]:
    truth = peers.moments(peers.gauss_members(f16.plant, 200), K, f16.x0, steps)

    def error(found: Any) -> float:
        return (np.abs(found - truth).max(axis=2) / np.abs(truth).max(axis=2)).max()

    def chaos(order: int | None) -> peers.Array:
        response = pr.simulate(f16.plant, K, f16.x0, steps, order=order)
        return np.array([response.mean, response.std])

    members = peers.random_members(f16.plant, samples)
    theirs, sampled = timed(partial(peers.moments, members, K, f16.x0, steps))
    order = next(order for order in range(1, 99) if error(chaos(order)) <= error(sampled))
    peer = f"Monte Carlo, {samples:,} samples, error {error(sampled):.0e}"
    rows = []
    for name, choice in [(f"order {order}", order), ("its own order", None)]:
        ours, found = timed(partial(chaos, choice), 3)
        rows.append([f"Response at {name}, error {error(found):.0e}", ours, peer, theirs])
    require(error(found) < 1e-4, "the response agrees with a dense Gauss rule")
    return rows


def ratios(quick: bool) -> Table:
    f16 = pr.plants.load("f16")
    K = _galerkin(f16, 7).K
    samples = 1000 if quick else 100_000
    rows = [
        against_picos(f16, 1 if quick else 7),
        against_scipy(f16, 9 if quick else 149),
        *assembly(f16, 1 if quick else 5),
        *proof(f16, None, samples),
        *proof(f16, K, samples),
        *against_bfgs(*((2, 1) if quick else (10, 3))),
        *against_monte_carlo(f16, K, 500 if quick else 5000, samples),
    ]
    return Table(
        "Speed",
        f"""The plant is the F-16 unless another is named. pcrobust's times are for the whole call,
        and short runs take the best of several. The peers get their matrices for free. BFGS starts
        from the nominal gain, and stops once a step gains less than 1e-9 of the cost. A response
        is 5000 steps, and its error is the worst over all states' means and deviations, relative
        to their peaks, against 200 Gauss nodes.
        {VERIFIED}""",
        {"Task": "", "Time, s": ".3g", "Peer": "", "Peer's time, s": ".3g", "Ratio": ",.1f"},
        [[*row, row[3] / row[1]] for row in rows],
    )
