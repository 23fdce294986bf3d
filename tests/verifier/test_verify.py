"""Nothing is proved without the verifier, and the verifier needs nothing but plain data."""

import json
import math
import warnings
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq, fmpq_poly
from hypothesis import given

import pcrobust as pr
from pcrobust import verifier
from pcrobust.cli import main
from pcrobust.formulas.enclosure import ENCLOSER
from pcrobust.models.plant import family_of
from pcrobust.verifier import claims
from pcrobust.verifier.poles import has_roots_within
from pcrobust.verifier.proofs import Piece, PoleProof, Proof

from support import periods, rngs, scalar


def lag(z):
    return 0.5 + 0.3 * z, 1


def jump(z):
    return np.where(z > 0.25, 0.9, -0.9), 1


PLANTS = {
    "exact": lambda: pr.Plant.from_function(lag, {"z": (-1, 1)}, dt=1),
    "enclosed": lambda: pr.Plant.from_sympy([["sin(z)/2"]], [1], {"z": (0, 1)}, dt=1),
    "cases": lambda: pr.Plant.from_function(jump, {"z": (-1, 1)}, dt=1),
    "function": lambda: pr.Plant.from_function(lag, {"z": (-1, 1)}, dt=1, trace=False),
    "samples": lambda: pr.Plant.from_samples({"z": [0, 1, 2]}, [0.1, 0.2, 0.3], [1] * 3, dt=1),
    "certain": lambda: pr.Plant.from_sympy([[0.5]], [1], {}, dt=1),
}
OTHER_KINDS = ["enclosed", "cases", "samples", "certain"]


def is_stable(design):
    return design.certificate.verdict == "stable"


ROUTES = {
    "certify": lambda p, **k: pr.certify(p, **k).verdict == "stable",
    "decay": lambda p, **k: pr.certify(p, decay=0.99, **k).verdict == "stable",
    "proved": lambda p, **k: pr.certify(p, **k).proved > 0,
    "rates": lambda p, **k: pr.certify(p, rates={"z": 1e-3}, **k).verdict == "stable",
    "margin": lambda p, **k: pr.stability_margin(p, tolerance=0.3, **k).lower > 0,
    "probability": lambda p, **k: pr.stability_probability(p, **k).lower > 0,
    "worst cost": lambda p, **k: pr.worst_cost(p, None, 1, 1, **k).upper < math.inf,
    "zero cost": lambda p, **k: pr.worst_cost(p, None, 0, 1, **k).upper < math.inf,
    "worst gain": lambda p, **k: pr.worst_gain(p, tolerance=0.5, **k).upper < math.inf,
    "disk margin": lambda p, **k: pr.disk_margin(p, -0.01, **k).lower > 0,
    "lqr": lambda p, **k: is_stable(pr.lqr(p, 1, 1, **k)),
    "nominal": lambda p, **k: is_stable(pr.lqr(p, 1, 1, method="nominal", **k)),
    "galerkin": lambda p, **k: is_stable(pr.lqr(p, 1, 1, method="galerkin", **k)),
    "lqg": lambda p, **k: is_stable(pr.lqg(p, 1, 1, 1, 1, measured=p.states, **k)),
    "lqr margin": lambda p, **k: pr.lqr(p, 1, 1, margin=0.01, **k).disk_margin is not None,
}


@pytest.fixture
def refuse(monkeypatch):
    return lambda: monkeypatch.setattr(verifier, "verify", lambda claim, proof: False)


@pytest.mark.parametrize(
    ("route", "kind"),
    [(route, kind) for route in ROUTES for kind in ("exact", "function")]
    + [(route, kind) for route in ("certify", "proved", "worst gain") for kind in OTHER_KINDS],
)
def test_a_verifier_that_refuses_leaves_nothing_proved(route, kind, refuse):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert ROUTES[route](PLANTS[kind]())
        refuse()
        assert not ROUTES[route](PLANTS[kind](), time_limit=1)


def test_nor_are_multipliers_or_counterexamples_believed(refuse):
    problem = pr.plants.load("spring-chain", masses=10, groups=10)
    design = pr.lqr(problem.plant, problem.Q, problem.R, method="nominal")
    assert "by multipliers" in str(design.certificate)
    refuse()
    assert not design.certificate.verify()
    assert pr.certify(problem.plant, design.K, time_limit=1.5).verdict == "unknown"
    assert pr.certify(scalar("2 + z/2")).verdict == "unknown"
    with pytest.warns(pr.AccuracyWarning):
        assert pr.stability_probability(scalar("2 + z/2"), time_limit=0.2).upper == 1


def test_nor_is_a_file_or_the_command(refuse, tmp_path, capsys):
    pr.lqr(PLANTS["exact"](), 1, 1, margin=0.3).save(path := tmp_path / "design.json")
    refuse()
    loaded = pr.Design.load(path)
    assert (loaded.certificate.verdict, loaded.disk_margin) == ("unknown", None)
    assert "stable: proved" not in loaded.controller.to_c("gain")
    assert main(["certify", str(path), "--json"]) != 0
    assert json.loads(capsys.readouterr().out)["verdict"] == "unknown"


def test_the_verifier_calls_no_function_of_the_users():
    calls = []
    plant = pr.Plant.from_function(
        lambda z: calls.append(z) or lag(z), {"z": (-1, 1)}, dt=1, trace=False
    )
    certificate = pr.certify(plant)
    calls.clear()
    assert certificate.verify()
    assert not verifier.verify(claims.Stable(family_of(plant).system, 1), certificate.proof)
    assert calls == []


def test_the_verifier_does_not_use_what_the_search_remembers():
    """The search's memory is given the ratio of a stable plant for an unstable one."""
    stable, unstable = (family_of(scalar(entry)).system for entry in ("z/2", "2*z"))
    ENCLOSER._ratios[unstable.matrix] = {stable.box: ENCLOSER.ratio(stable.matrix, stable.box)}
    assert verifier.verify(claims.Stable(stable, 1), constant_proof(1))
    assert not verifier.verify(claims.Stable(unstable, 1), constant_proof(1))


def constant_proof(P, degree=2):
    piece = Piece(
        np.zeros(1),
        np.ones(1),
        np.zeros((1, 1), int),
        np.full((1, 1, 1), 1.0 * P),
        np.array([degree]),
    )
    return Proof(np.eye(1), (piece,))


def test_a_cost_needs_semidefinite_weights_and_no_direct_white_noise():
    """For ẋ = −x + w and z = (x, x), the cost is half the sum of the weight's entries."""

    def is_at_most(limit, weight, P, D=0):
        plant = pr.Plant.from_sympy([[-1]], [1], {"z": (0, 1)}, dt=0, C=[[1], [1]], D=[[D], [0]])
        claim = claims.CostAtMost(
            family_of(plant).system, np.array(weight), np.eye(1), Fraction(limit)
        )
        return verifier.verify(claim, constant_proof(P))

    assert is_at_most(1.02, [[1, 0], [0, 1.0]], 1.01)
    assert not is_at_most(0.999, [[1, 0], [0, 1.0]], 1.01)
    assert not is_at_most(9, [[1, 0], [0, 1.0]], 1)
    assert not is_at_most(9, [[1, 0], [0, 1.0]], 1.01, D=1e-9)
    assert is_at_most(9, [[1, 1 - 2**-53], [1 - 2**-53, 1]], 3)
    assert not is_at_most(9, [[1, 1 + 2**-52], [1 + 2**-52, 1]], 3)


def test_a_cancelled_divisor_is_judged_to_the_last_bit():
    def is_accepted(lower):
        z = verifier.formula.parameter("z")
        system = family_of(scalar("z", z=(lower, 1))).system
        return verifier.verify(claims.Stable(replace(system, A=z / z * 0.5), 1), constant_proof(1))

    assert is_accepted(2.0**-60)
    assert not is_accepted(0)


def test_boxes_are_claimed_only_as_they_are_proved():
    system = family_of(scalar("2*z")).system
    [whole] = constant_proof(1).pieces
    inner, outer = (
        replace(whole, centre=np.array([c]), radius=np.array([0.125])) for c in (0.125, 0.875)
    )
    negative = replace(outer, P=-outer.P)

    def holds(kind, claimed, *pieces):
        boxes = np.array([[p.centre, p.radius] for p in claimed]).swapaxes(0, 1)
        return verifier.verify(kind(system, 1, *boxes), Proof(np.eye(1), pieces))

    assert holds(claims.StableOn, [inner], inner)
    assert holds(claims.UnstableOn, [outer], negative)
    assert not holds(claims.StableOn, [outer], inner)
    assert not holds(claims.StableOn, [inner, inner], inner, inner)
    assert not holds(claims.StableOn, [inner, outer], inner, negative)
    assert not holds(claims.StableOn, [inner, outer], inner, outer)
    assert not holds(claims.UnstableOn, [inner], inner)
    small = replace(inner, centre=np.array([0.375]), P=-inner.P, beyond=0.25)
    assert not holds(claims.UnstableOn, [small], small)


def test_a_pole_must_be_in_a_whole_diagonal_block():
    """The first diagonal entry is beyond the bound. It is a pole only if z = 0."""
    plant = pr.Plant.from_sympy([[1.5, 1], ["-2.25*z", -1.5]], None, {"z": (0, 1)}, dt=1)
    at = [claims.UnstableAt(family_of(plant).system, 1, np.array([z])) for z in (0.0, 1.0)]
    assert verifier.verify(at[0], PoleProof(np.array([0])))
    assert not any(verifier.verify(at[1], PoleProof(np.array(s))) for s in ([0], [1], [0, 1], []))


def test_an_inertia_proof_must_have_all_the_blocks_states():
    """The poles are −0.5 ± 2.6j, though the first diagonal entry is positive."""
    system = family_of(pr.Plant.from_sympy([[1, 3], [-3, -2]], None, {}, dt=0)).system
    none = np.zeros((1, 0), dtype=int)
    inertia = Proof(
        np.eye(1), (Piece(np.zeros(0), np.zeros(0), none, -np.ones((1, 1, 1)), none[0]),)
    )
    assert not verifier.verify(
        claims.UnstableAt(system, 0, np.zeros(0)), PoleProof(np.arange(2), inertia)
    )


def test_a_malformed_proof_is_refused():
    """With an exponent of a half, the second matrix could pass for the constant term."""
    claim = claims.Stable(family_of(scalar("1", dt=0)).system, 0)
    [piece] = constant_proof(1).pieces
    halves = replace(piece, exponents=np.array([[0], [0.5]]), P=np.array([[[1.0]], [[-1.0]]]))
    for pieces in [halves], [replace(piece, P=piece.P.tolist())], [None], []:
        assert not verifier.verify(claim, Proof(np.eye(1), tuple(pieces)))
    assert not verifier.verify(claim, None)


def test_no_radius_is_negative():
    certificate = pr.certify(scalar("z/2"), rates={"z": 0.1})
    for bound in 1, -1:
        claim = claims.StableInMotion(family_of(certificate.plant).system, bound, {"z": 0.1})
        assert verifier.verify(claim, certificate.proof) == (bound > 0)


@given(rngs, periods)
def test_rouths_test_agrees_with_the_roots(rng, dt):
    for _ in range(20):
        roots = rng.integers(-6, 4, rng.integers(1, 6)).tolist()
        polynomial = math.prod(fmpq_poly([fmpq(-root, 4), 1]) for root in roots) * int(
            rng.choice([-3, 2])
        )
        is_within = max(map(abs, roots)) < 4 if dt else max(roots) < 0
        assert has_roots_within(polynomial.coeffs(), dt, dt) == is_within
