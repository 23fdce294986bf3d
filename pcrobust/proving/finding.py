"""What a search ends with."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from pcrobust._checks import Array
from pcrobust.numerics.budget import Budget
from pcrobust.verifier.proofs import AnyProof

OUT_OF_TIME = "the time ran out"
TOO_NEAR = "a pole is too near the boundary for floating point"
TOO_ROUGH = "somewhere the formulas are undefined, or cannot be enclosed tightly enough"


class Finding(NamedTuple):
    verdict: Literal["proved", "refuted", "unknown", "guessed"]
    """Only the verifier turns "guessed" into "proved". `decide` never returns a guess."""
    point: Array | None = None
    """In the user's units: a counterexample, or with "unknown" one that was not confirmed."""
    proof: AnyProof | None = None
    """With "proved": what the verifier has accepted."""
    proved: float = 0.0
    """The probability that is proved stable, given that the parameters are in the box."""
    reason: str = ""
    pole: complex | None = None
    """The offending pole, if the counterexample is confirmed."""
    guess: AnyProof | None = None
    """Pieces that the verifier has not seen. With "guessed", they fill the box."""


Attempt: TypeAlias = Callable[[Budget], Finding]
"""A search that runs until it has a finding or the budget ends. Asked again, it goes on."""
