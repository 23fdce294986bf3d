from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pcrobust as pr
from pcrobust.verifier.proofs import Piece, Proof

import cases
from support import rngs, scalar


@pytest.fixture(scope="module")
def certificate():
    found = pr.certify(cases.three_state(), cases.DESIGNS["three_state"].K, decay=0.9837)
    assert found.verify()
    assert len(found.proof.pieces) > 1
    return found


def with_pieces(certificate, pieces):
    return replace(certificate, proof=replace(certificate.proof, pieces=tuple(pieces)))


@pytest.mark.parametrize(
    "change",
    [
        lambda p: {"P": -p.P},
        lambda p: {"P": 0 * p.P},
        lambda p: {"P": p.P * np.nan},
        lambda p: {"P": p.P[:, ::-1, ::-1]},
        lambda p: {"P": np.eye(3)[None], "exponents": p.exponents[:1]},
        lambda p: {"radius": p.radius * (1 - 2**-50)},
        lambda p: {"radius": -p.radius},
        lambda p: {"centre": p.centre + 2**-50},
        lambda p: {"exponents": p.exponents + 1},
        lambda p: {"exponents": -p.exponents},
    ],
)
def test_a_changed_piece_fails(certificate, change):
    for i, piece in enumerate(certificate.proof.pieces):
        pieces = list(certificate.proof.pieces)
        pieces[i] = replace(piece, **change(piece))
        assert not with_pieces(certificate, pieces).verify()


def test_a_missing_box_fails(certificate):
    pieces = certificate.proof.pieces
    assert not with_pieces(certificate, []).verify()
    for i in range(len(pieces)):
        assert not with_pieces(certificate, pieces[:i] + pieces[i + 1 :]).verify()
        assert not with_pieces(certificate, [*pieces[:i], pieces[i - 1], *pieces[i + 1 :]]).verify()


def test_another_claim_fails(certificate):
    assert not replace(certificate, K=1.2 * certificate.K).verify()
    assert not replace(certificate, decay=0.9).verify()
    assert not replace(
        certificate, proof=replace(certificate.proof, coordinates=np.ones((3, 3)))
    ).verify()


def test_a_result_cannot_be_changed_in_place(certificate):
    for array in (certificate.K, certificate.proof.pieces[0].P, certificate.proof.coordinates):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def forged(plant, P, degree):
    exponents, n = np.arange(len(P))[:, None], len(plant.states)
    piece = Piece(np.zeros(1), np.ones(1), exponents, P, np.array([degree]))
    return pr.Certificate(plant, np.zeros((0, n)), "stable", proof=Proof(np.eye(n), (piece,)))


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_the_last_bit_decides(degree):
    one = np.ones((1, 1, 1))
    assert forged(scalar("z", z=(0, 1 - 2**-53)), one, degree).verify()
    assert not forged(scalar("z", z=(0, 1)), one, degree).verify()


def test_a_negative_matrix_does_not_prove_an_unstable_plant():
    assert not forged(scalar("3 + z"), -np.ones((1, 1, 1)), 2).verify()


@settings(max_examples=60)
@given(rngs, st.integers(0, 4))
def test_no_matrix_passes_for_an_unstable_plant(rng, degree):
    root = rng.normal(size=(2, 2))
    P = np.concatenate([[root @ root.T], rng.normal(size=(2, 2, 2)) * rng.choice([0, 0.1, 1])])
    A = [["1 - (z - 0.25)**2/2", 0], ["z/10", 0.1]]
    assert not forged(pr.Plant.from_sympy(A, None, {"z": (-1, 1)}, dt=1), P, degree).verify()
