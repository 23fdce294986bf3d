"""Proofs by multipliers on bands of frequency, with no search for counterexamples to help."""

import itertools
import json
import math
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

import pcrobust as pr
from pcrobust.formulas.enclosure import enclose
from pcrobust.io.proofs import decode_proof, encode_proof
from pcrobust.models.arguments import connect
from pcrobust.numerics.budget import Budget, OverBudget
from pcrobust.proving import search as main
from pcrobust.proving.bands import kyp, search
from pcrobust.proving.bands.channels import channels_of
from pcrobust.proving.bands.scalings import Inequality, LoopSignals, Pattern
from pcrobust.proving.bands.search import BandSearch, piece_of
from pcrobust.proving.bands.sweep import Sweep
from pcrobust.proving.verification import is_proved, is_proved_on_pieces
from pcrobust.verifier import multipliers
from pcrobust.verifier.claims import GainAtMost, Stable
from pcrobust.verifier.formula import constant
from pcrobust.verifier.proofs import BandProof

from support import assert_close, random_point

both_times = pytest.mark.parametrize("dt", [0, 1])


@pytest.fixture(autouse=True)
def few_cuts(monkeypatch):
    monkeypatch.setattr(search, "SETTINGS", replace(search.SETTINGS, most_cuts=2))


def affine(terms, dt=0):
    """The plant terms[0] + Σ zᵢ terms[i], for z in [−1, 1]ᵈ."""
    terms = np.array(terms, dtype=float)
    terms[1:] /= np.sqrt(3)
    parameters = {f"z{i}": (-1, 1) for i in range(len(terms) - 1)}
    return pr.Plant.from_coefficients(terms, None, parameters, dt=dt)


def closed(plant, K=None):
    return connect(plant, K).closed()


def prove(plant, decay=None, K=None):
    family = closed(plant, K)
    bands = BandSearch(family, family.time.bound(decay), Budget())
    while bands.is_running:
        bands.step()
    is_true = is_proved(Stable(family.system, family.time.bound(decay)), bands.guess)
    assert is_true == bands.is_complete
    return bands.guess if is_true else None


def finish(steps):
    try:
        while True:
            next(steps)
    except StopIteration as stop:
        return stop.value


def holds(plant, piece, decay=None):
    family = closed(plant)
    return is_proved_on_pieces(family.system, family.time.bound(decay), BandProof((piece,)))


def chain(masses, dt):
    """The terms of a row of barely damped masses, each with its own spring."""
    stretch, identity = np.eye(masses) - np.eye(masses, k=-1), np.eye(masses)
    push = [[0.01, 0], [0.1, 0]] if dt else [[0, 0], [1, 0]]
    springs = [np.kron(push, -np.outer(row, row)) for row in stretch]
    drift = np.kron([[1, 0.0998], [0, 0.998]] if dt else [[0, 1], [0, -0.02]], identity)
    return np.array([drift + sum(springs), *(0.3 * spring for spring in springs)])


def random_terms(rng, dt, n=4, d=3):
    """Terms of rank one or two, and the scale at which a grid first finds an unstable member."""
    A = rng.normal(size=(n, n))
    poles = np.linalg.eigvals(A)
    A = A * 0.9 / np.abs(poles).max() if dt else A - (poles.real.max() + 0.2) * np.eye(n)
    ranks = rng.integers(1, 3, d)
    terms = np.array([rng.normal(size=(n, r)) @ rng.normal(size=(r, n)) for r in ranks])
    moves = np.tensordot(list(itertools.product(np.linspace(-1, 1, 5), repeat=d)), terms, axes=1)
    low, high = 0.0, 10.0
    for _ in range(40):
        poles = np.linalg.eigvals(A + (scale := (low + high) / 2) * moves)
        is_stable = np.abs(poles).max() < 1 if dt else poles.real.max() < 0
        low, high = (scale, high) if is_stable else (low, scale)
    return A, terms * high


@both_times
@pytest.mark.parametrize("seed", range(3))
def test_it_proves_up_to_near_the_margin_and_not_beyond(seed, dt):
    A, terms = random_terms(np.random.default_rng(seed), dt)
    inside, outside = (affine([A, *(scale * terms)], dt) for scale in (0.9, 1 + 1e-7))
    proof = prove(inside)
    assert all(holds(inside, piece) for piece in proof.pieces)
    assert not all(holds(outside, piece) for piece in proof.pieces)
    assert prove(outside) is None
    assert pr.certify(inside).verdict == "stable"


def interior_sliver(depth, dt):
    """The product of the two couplings is (1 + depth)(1 − (z − 0.3)²/4), and must be below 1."""
    terms = np.array([[[0, 0.85], [1.15, 0]], [[0, 0.5], [-0.5, 0]]]) * np.sqrt(1 + depth)
    return affine([terms[0] - (not dt) * np.eye(2), terms[1]], dt)


def corner_sliver(depth, dt, d=8):
    """The links of a cycle of states all reach 1 + depth at one corner of 2ᵈ."""
    links = np.roll(np.eye(d), 1, axis=1)
    terms = [(-1) ** i * 0.2 * links * np.eye(d)[i] for i in range(d)]
    return affine([(0.8 + depth) * links - (not dt) * np.eye(d), *terms], dt)


def frequency_sliver(depth, dt):
    """One sharp mode, far from those of a chain that it drives, can lose its damping."""
    terms = [scipy.linalg.block_diag(term, np.zeros((2, 2))) for term in chain(3, dt)]
    pole = np.exp(2.7j) if dt else 37.3j
    mode = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    damping = 1e-3 * (mode if dt else np.eye(2))
    terms[0][6:, 6:], terms[0][5, 6] = mode - damping, 1
    terms[1][6:, 6:] = damping * (1 + depth)
    return affine(terms, dt)


@both_times
@pytest.mark.parametrize("sliver", [interior_sliver, corner_sliver, frequency_sliver])
def test_a_sliver_of_unstable_members_is_never_proved(sliver, dt):
    near, beyond = sliver(-0.01, dt), sliver(1e-9, dt)
    proof = prove(near)
    assert proof and not all(holds(beyond, piece) for piece in proof.pieces)
    assert prove(beyond) is None


@pytest.mark.parametrize(
    ("entry", "is_stable"),
    [
        ("-0.01 - z**2", True),
        ("1e-9 - z**2", False),
        ("-1 + (1 + 1e-9)*z**2", False),
        ("-1 + 0.49*z**3 + 0.5*z*y", True),
        ("-1 + (0.5 + 1e-9)*z**3 + 0.5*z*y", False),
        ("-1.02 + 2/(3 + z)", True),
        ("-1 + (2 + 1e-9)/(3 + z)", False),
        ("-1.02 + cos(z - 0.3)", True),
        ("-1 + (1 + 1e-9)*cos(z - 0.3)", False),
    ],
)
def test_polynomials_ratios_and_functions(entry, is_stable):
    box = {"z": (-1, 1), "y": (-1, 1)} if "y" in entry else {"z": (-1, 1)}
    plant = pr.Plant.from_sympy([[entry]], None, box, dt=0)
    assert (prove(plant) is not None) == is_stable


def test_a_plant_without_uncertainty():
    assert prove(affine([[[-1, 5], [0, -1]], np.zeros((2, 2))]))
    assert not prove(affine([[[-1, 5], [0, 0]], np.zeros((2, 2))]))


def test_poles_that_all_coincide():
    """A line of delays has no basis of eigenvectors. Its poles are the fourth roots of the gain."""
    assert prove(affine([np.eye(4, k=1), 0.99 * np.eye(4, k=-3)], 1))
    assert not prove(affine([np.eye(4, k=1), (1 + 1e-9) * np.eye(4, k=-3)], 1))


def test_a_parameter_that_turns_a_mode_needs_a_full_block():
    """Each frequency enters twice, and the two copies would be unstable if they could differ."""
    turn, units = np.array([[0, 1], [-1, 0]]), np.eye(6)
    terms = [np.kron(np.diag(unit), 0.5 * turn) for unit in units]
    terms = np.array([np.kron(np.diag(1 + np.arange(6) / 4), turn) - 0.01 * np.eye(12), *terms])
    mixing = np.random.default_rng(0).normal(size=(12, 12))
    assert len(prove(affine(mixing @ terms @ np.linalg.inv(mixing))).pieces) == 1


@pytest.mark.parametrize(("dt", "reached", "missed"), [(0, 0.19, 0.2001), (1, 0.81, 0.7999)])
def test_decay(dt, reached, missed):
    """The slowest pole is at 0.8, or at −0.2, in one corner."""
    plant = corner_sliver(-0.2, dt)
    [piece] = prove(plant, reached).pieces
    assert holds(plant, piece, reached) and not holds(plant, piece, missed)
    assert prove(plant, missed) is None


@both_times
def test_units_do_not_matter(dt):
    terms, rng = chain(6, dt), np.random.default_rng(0)
    for decades in (0, 4, 9):
        units, second = 10 ** rng.uniform(-decades, decades, 12), 1 if dt else 10.0**decades
        [piece] = prove(affine(terms * units / units[:, None] * second, dt)).pieces
        assert len(piece.N) == 6 and len(piece.bands) <= 3


@pytest.fixture(scope="module")
def proved():
    """A plant whose proof has several bands, and its piece."""
    plant = affine(two_resonances())
    [piece] = prove(plant).pieces
    assert len(piece.bands) > 1 and holds(plant, piece)
    return plant, piece


def two_resonances():
    """A spring and a damper whose loops need multipliers of opposite sign, at 1 and 3 rad/s."""
    A = scipy.linalg.block_diag([[0, 1], [-1, -0.05]], [[0, 1], [-9, -0.05]])
    push = np.array([0, 1, 0, 1])
    return [A, np.outer(push, [0.2, 0, -0.6, 0]), np.outer(push, [0, 0.01, 0, 0.01])]


def with_bands(piece, **changes):
    bands = (replace(b, **{k: f(getattr(b, k)) for k, f in changes.items()}) for b in piece.bands)
    return replace(piece, bands=tuple(bands))


FORGERIES = {
    "no bands": lambda p: replace(p, bands=()),
    "no first band": lambda p: replace(p, bands=p.bands[1:]),
    "no last band": lambda p: replace(p, bands=p.bands[:-1]),
    "short of infinity": lambda p: with_bands(p, end=lambda end: min(end, 1e6)),
    "an end that is no number": lambda p: with_bands(p, end=lambda end: end * 0 + end),
    "weaker channels": lambda p: replace(p, L=p.L * 0.99),
    "weaker channels with larger shares": lambda p: replace(
        p, L=p.L / 1.01, shares=p.shares * 1.01
    ),
    "complex channels": lambda p: replace(p, L=p.L * 1j, N=p.N / 1j),
    "no channels": lambda p: replace(p, shares=0 * p.shares),
    "another monomial": lambda p: replace(p, exponents=2 * p.exponents),
    "coupled parameters": lambda p: with_bands(p, Y=lambda Y: Y + 1e-12),
    "negative multipliers": lambda p: with_bands(p, Y=np.negative),
    "conjugate multipliers": lambda p: with_bands(p, Y=np.conj),
    "multipliers that are no numbers": lambda p: with_bands(p, Y=lambda Y: np.where(Y, np.nan, Y)),
    "a free residual": lambda p: with_bands(p, V=np.zeros_like),
    "an infinite multiplier": lambda p: with_bands(p, V=lambda V: V * np.inf),
    "negative sizes": lambda p: replace(p, sizes=-p.sizes),
    "too few states": lambda p: replace(p, L=p.L[1:], N=p.N[:, 1:], sizes=p.sizes[1:]),
    "a wider box": lambda p: replace(p, radius=2 * p.radius),
}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_a_tampered_piece_fails(proved, forgery):
    plant, piece = proved
    assert not holds(plant, FORGERIES[forgery](piece))


def test_a_loop_that_is_unstable_without_crossing_the_boundary_fails(proved, monkeypatch):
    """Time runs backwards: every band still holds, and only the middle member tells."""
    mirrored = affine(-np.array(two_resonances()))
    piece = with_bands(replace(proved[1], L=-proved[1].L), Y=np.conj)
    assert not holds(mirrored, piece)
    monkeypatch.setattr(kyp, "lyapunov_matrix", lambda *_: -np.eye(4))
    assert not holds(mirrored, piece)
    monkeypatch.setattr(multipliers, "_is_within", lambda *_: True)
    assert holds(mirrored, piece)


def test_the_radius_counts():
    family = closed(corner_sliver(-0.1, 1))
    enclosure = enclose(family.A, family.box, np.zeros(8), np.ones(8), 1)
    for radius, is_stable in [(0.09, True), (0.1001, False)]:
        wide = replace(enclosure, radius=radius * np.eye(8))
        channels = channels_of(wide, family.time, 1.0)
        bands = finish(Sweep(channels, Budget()).bands())
        assert (bands is not None) == is_stable
        if bands:
            piece = piece_of(np.zeros(8), np.ones(8), 1, channels, bands)
            piece = kyp.with_matrices(wide, family.time, 1.0, piece)
        assert multipliers.holds_for(wide, 1.0, 1.0, piece) == is_stable


def test_no_suggestion_passes_an_unstable_loop(monkeypatch):
    """ẋ = (−1 + 2z)x has a pole at 0. Some Z and Y of the wrong sign meet the inequality."""
    [piece] = prove(affine([[[-1]], [[0.5]]])).pieces
    unstable, piece = affine([[[-1]], [[2]]]), replace(piece, L=4 * piece.L)
    rng = np.random.default_rng(0)
    for _ in range(200):
        Z, Y = (rng.normal(size=(2, 1, 1, 2)) * 10 ** rng.uniform(-1, 1, (2, 1, 1, 2))) @ [1, 1j]
        monkeypatch.setattr(kyp.Riccati, "of", lambda *_, Z=Z: SimpleNamespace(solution=lambda: Z))
        assert not holds(unstable, with_bands(piece, Y=lambda _, Y=Y: Y))


def test_halving_mends_a_near_miss_and_the_halves_must_fill_the_box():
    """z and z² count as independent, which is too wide on the whole range."""
    plant = pr.Plant.from_sympy(
        [["-1", "1 + z"], ["0.9 - 0.8*z**2 - 0.3*z", "-1"]], None, {"z": (-1, 1)}, dt=0
    )
    proof, family = prove(plant), closed(plant)
    first, *rest = proof.pieces
    assert rest and is_proved(Stable(family.system, 0.0), proof)
    for pieces in [(), rest, [rest[0], *rest], [first, *proof.pieces]]:
        assert not is_proved(Stable(family.system, 0.0), BandProof(tuple(pieces)))


def test_it_proves_no_bound_on_a_gain(proved):
    family, proof = closed(proved[0]), BandProof(proved[1:])
    ones = constant(np.ones((4, 1)))
    family = replace(family, B=ones, C=ones.T, D=constant(0))
    assert is_proved(Stable(family.system, 0.0), proof)
    assert not is_proved(GainAtMost(family.system, Fraction(1)), proof)


def test_a_large_loop_is_proved_by_multipliers():
    problem = pr.plants.load("spring-chain", masses=10, groups=10)
    design = pr.lqr(problem.plant, problem.Q, problem.R, method="nominal", time_limit=math.inf)
    certificate, rng = design.certificate, np.random.default_rng(0)
    assert certificate.verdict == "stable" and certificate.verify()
    assert "by multipliers on" in str(certificate)
    assert not replace(certificate, K=-certificate.K).verify()
    assert not replace(certificate, decay=0.9).verify()
    assert not replace(certificate, rates={"k0": 1.0}).verify()
    for _ in range(3):
        values = random_point(rng, design.plant)
        (A, B), P = design.plant.at(**values), certificate.lyapunov(**values)
        A = A + B @ design.K
        assert np.linalg.eigvalsh([P, P - A.T @ P @ A]).min() > 0
    with pytest.raises(pr.InputError, match="no proof at"):
        certificate.lyapunov(**values | {"k0": 2})


@both_times
def test_a_members_lyapunov_matrix_keeps_the_decay(dt):
    plant, decay = corner_sliver(-0.2, dt), 0.81 if dt else -0.19
    certificate = pr.Certificate(
        plant, np.zeros((0, 8)), "stable", decay, proof=prove(plant, decay)
    )
    corner = {f"z{i}": (-1) ** i for i in range(8)}
    A, P = plant.at(**corner)[0], certificate.lyapunov(**corner)
    decrease = decay**2 * P - A.T @ P @ A if dt else 2 * decay * P - A.T @ P - P @ A
    assert np.linalg.eigvalsh([P, decrease]).min() > 0


def test_a_saved_proof_is_rechecked(tmp_path, monkeypatch):
    monkeypatch.setattr(main, "SETTINGS", replace(main.SETTINGS, head_start=0, turn_if_small=0))
    problem, path = pr.plants.load("spring-chain"), tmp_path / "design.json"
    design = pr.lqr(problem.plant, problem.Q, problem.R)
    assert isinstance(design.certificate.proof, BandProof)
    design.save(path)
    assert str(pr.Design.load(path).certificate) == str(design.certificate)
    data = json.loads(path.read_text("utf-8"))
    data["certificate"]["proof"]["pieces"][0]["bands"][-1]["end"] = 1e9
    path.write_text(json.dumps(data), "utf-8")
    assert pr.Design.load(path).certificate.verdict == "unknown"


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("order", 99),
        ("radius", [1]),
        ("exponents", [[0.5, 0], [0, 1]]),
        ("shares", [[0, 7, 1.0]]),
        ("shares", [[-1, 0, 1.0]]),
        ("L", [[1.0]]),
        ("sizes", [1, 1, 1, None]),
        ("end", "never"),
        ("Y_real", [[0, 0]]),
        ("V", [1.0]),
    ],
)
def test_a_damaged_record_is_refused(proved, field, value):
    record = json.loads(json.dumps(encode_proof(BandProof(proved[1:])), allow_nan=False))
    assert holds(proved[0], decode_proof(record).pieces[0])
    [piece] = record["pieces"]
    (piece if field in piece else piece["bands"][0])[field] = value
    with pytest.raises(pr.InputError):
        decode_proof(record)


@pytest.mark.parametrize("grounds", ["enclosed", "measured"])
def test_a_held_or_measured_chain(grounds):
    terms, names = chain(6, 0), [f"z{i}" for i in range(6)]

    def model(**values):
        return terms[0] + np.tensordot([values[name] for name in names], terms[1:], axes=1), None

    box = dict.fromkeys(names, (-1, 1))
    plant = pr.Plant.from_function(model, box, dt=0, trace=grounds == "enclosed").discretize(0.1)
    family, record = closed(plant), encode_proof(prove(plant))
    assert family.grounds == grounds and is_proved(Stable(family.system, 1.0), decode_proof(record))


def test_a_budget_refuses_a_step_that_would_overrun():
    budget = Budget(1000)
    budget.require(10)
    with pytest.raises(OverBudget):
        budget.require(2000)
    bands = BandSearch(closed(corner_sliver(-0.1, 1)), 1.0, Budget(0))
    while bands.is_running:
        bands.step()
    assert not bands.is_complete


def test_the_newton_matrix_of_mixed_blocks():
    rng, pattern = np.random.default_rng(0), Pattern([2, 1, 3, 1, 2])
    z, w = rng.normal(size=(2, 3, 9, 11, 2)) @ [1, 1j]
    samples, units = (
        LoopSignals(z + w, w - z, np.zeros((3, 11, 11))),
        np.eye(len(pattern.trace))[:-1],
    )
    forms = np.array([Inequality(pattern, samples)(unit) for unit in units])
    assert_close(pattern.slopes(z + w, w - z), np.einsum("ikaa->i", forms).real, 1e-13)
    expected = np.einsum("ikab,jkba->ij", forms, forms).real
    assert_close(pattern.curvature(z + w, w - z), expected, 1e-13)
