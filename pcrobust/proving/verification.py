"""The one way from the package to `verifier.verify`."""

import logging
from dataclasses import replace

from pcrobust import verifier
from pcrobust.formulas.parts import as_plain_data
from pcrobust.proving.bands.kyp import completed
from pcrobust.verifier.check import boxes_of
from pcrobust.verifier.claims import Claim, Stable, StableOn, UnstableOn
from pcrobust.verifier.proofs import BandProof, CaseProof, Evidence, Piece, Proof
from pcrobust.verifier.system import System, edge

_log = logging.getLogger(__name__)


def is_proved(claim: Claim, proof: Evidence | None) -> bool:
    """Whether the verifier accepts the proof. A measured plant is taken as it stands now."""
    if proof is None:
        return False
    claim = replace(claim, system=as_plain_data(claim.system))
    if isinstance(proof, BandProof | CaseProof):
        bound = claim.bound if isinstance(claim, Stable | StableOn) else edge(claim.system.dt)
        proof = completed(claim.system, bound, proof)
    is_accepted = bool(verifier.verify(claim, proof))
    answer = "accepts" if is_accepted else "refuses"
    _log.debug("the verifier %s a %s of %s", answer, type(proof).__name__, type(claim).__name__)
    return is_accepted


def is_proved_on_pieces(
    system: System, bound: float, proof: Proof | BandProof, stable: bool = True
) -> bool:
    """Whether the members in the proof's own pieces are all within the bound, or all beyond it."""
    kind = StableOn if stable else UnstableOn
    return is_proved(kind(system, bound, *boxes_of(proof.pieces, len(system.box))), proof)


def verification_work(piece: Piece) -> float:
    """About the work of verifying a piece, in the units of `Budget`."""
    return 2e-4 + 1e-5 * piece.P.size
