"""Members that break a claim: the search for one in floating point, and its confirmation."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse.csgraph

from pcrobust._checks import Array
from pcrobust.formulas.enclosure import is_bounded_by_data, value_at
from pcrobust.numerics.budget import Budget
from pcrobust.numerics.scaling import state_scales
from pcrobust.numerics.stacks import EPS, eigenvalues, solve, whitener
from pcrobust.proving.finding import Finding
from pcrobust.proving.supply import Supply
from pcrobust.proving.verification import is_proved
from pcrobust.proving.worst import Score, survey, worst_member, worst_observed
from pcrobust.systems.coordinates import for_floats
from pcrobust.systems.family import Family, Members
from pcrobust.systems.timebase import TimeBase
from pcrobust.verifier.claims import UnstableAt
from pcrobust.verifier.formula import constant, zeros
from pcrobust.verifier.proofs import Piece, PoleProof, Proof
from pcrobust.verifier.system import System

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RefuterSettings:
    climbs: int = 4
    """Of a thorough search. A loop with more than `large_loop` states gets half as many."""
    large_loop: int = 32
    least_states_for_a_slope: int = 12
    """From here on, one set of eigenvectors is cheaper than eigenvalues along each axis."""
    most_states_for_routh: int = 40
    on_the_boundary: float = 1e-12
    """Where a member is not known exactly, a pole so near the boundary, for its size, is on it."""
    off_centre: float = 0.45
    """Where a bound lies between two poles. In the very middle they would mirror each other."""
    mirrored: float = 0.01
    """A pair of poles that brings Lyapunov's equation so much nearer to singular than any one."""


SETTINGS = RefuterSettings()


def pole_excess(time_base: TimeBase, bound: float, A: Array) -> Array:
    """How far each member's poles pass the bound. A pole within rounding of it counts as on it."""
    poles = eigenvalues(A)
    return np.asarray((time_base.growth(poles) + 16 * EPS * np.abs(poles)).max(axis=1) - bound)


def is_black_box(family: Family) -> bool:
    """Whether members are calls of a function whose formulas could not be read."""
    return family.grounds == "measured" and not is_bounded_by_data(family.matrix)


def unstable_suspect(
    family: Family, bound: float, budget: Budget, is_thorough: bool = True
) -> Array | None:
    """A point whose member passes the bound in floating point. It is not confirmed."""
    x, excess = Refuter(family, bound).worst(budget, is_thorough)
    return x if excess >= 0 else None


class Refuter:
    """Looks for a member whose poles pass the bound, or which breaks the supply's limit.

    A member's *excess* is zero or more if it does. Points are in the user's units. The search is on
    `floats`, if that is given: the same family in other states.
    """

    def __init__(
        self,
        family: Family,
        bound: float,
        supply: Supply | None = None,
        floats: Family | None = None,
    ) -> None:
        self.family = family
        self._floats = floats or family
        self.bound = bound
        self.supply = supply
        n = len(family.states)
        is_large = supply is None and n >= SETTINGS.least_states_for_a_slope
        work = (1e-6 + 2e-7 * n**2 + 2e-9 * n**3) * (10 if supply else 1)
        self._score = Score(self.excess, work, self._to_first_order if is_large else None)

    def excess(self, members: Members) -> Array:
        if self.supply is not None:
            return self.supply.excess(members)
        return pole_excess(self.family.time, self.bound, members.A)

    def worst_observed(self) -> tuple[Array, float]:
        """The worst of the true members that are at hand, and its excess."""
        found = worst_observed(self.family, self._score, 2**24 // len(self.family.states) ** 3 + 64)
        return found[:2] if found else (self.family.box.mean[0], -np.inf)

    def worst(self, budget: Budget, is_thorough: bool = True) -> tuple[Array, float]:
        """The worst point found on the whole box, and its excess."""
        if (observed := self.worst_observed())[1] >= 0:
            return observed
        n = len(self.family.states)
        dimension = len(self.family.box)
        fewest = 16 if is_thorough else min(4 * dimension, 16)
        count = int(np.clip(2**20 // n**3, fewest, 64 * 2 ** min(dimension, 4)))
        if is_black_box(self.family):
            # A function may have features that its fit lacks, and only a survey can find them.
            count = 2 ** int(np.log2(np.clip(1e8 / n**3, 8, self.family.most_points / 2)))
        elif self.supply is not None:
            count = max(count // 4, 8)
        climbs = SETTINGS.climbs // (2 if n > SETTINGS.large_loop else 1) if is_thorough else 1
        starts = self.family.box.physical(survey(dimension, count))
        return worst_member(self._floats, self._score, starts, climbs, budget)[:2]

    def worst_near(self, z: Array, budget: Budget, climbs: int) -> tuple[Array, float]:
        """The same, from some points in standard coordinates."""
        starts = self.family.box.physical(z[: int(min(len(z), self.family.most_points / 4))])
        return worst_member(self._floats, self._score, starts, climbs, budget)[:2]

    def _to_first_order(self, members: Members) -> Array:
        """The excess of members close to the first, from the eigenvectors of its worst pole."""
        A, growth = members.A, self.family.time.growth
        poles, vectors = np.linalg.eig(A[0])
        i = growth(poles).argmax()
        left = solve(vectors.T, np.eye(len(poles))[:, i : i + 1])[:, 0]
        moved = poles[i] + np.nan_to_num(left @ (A - A[0]) @ vectors[:, i])
        return np.asarray(growth(moved) + 16 * EPS * np.abs(moved) - self.bound)

    def is_suspect(self, x: Array, excess: float) -> bool:
        """Whether the excess at x is zero or more, as far as rounding can tell."""
        if excess >= 0 or self.supply is not None:
            return excess >= 0
        poles = eigenvalues(self._floats.at(x[None]).A)
        return bool(excess >= -64 * EPS * poles.size * np.abs(poles).max())

    def confirmed(self, x: Array) -> Finding | None:
        """The finding for a suspect, if the verifier confirms its pole.

        One that breaks a supply is only a better guess of the worst case, so it needs no proof.
        """
        if self.supply is not None:
            return Finding("refuted", x)
        pole = confirmed_pole(self.family, self.bound, x)
        _log.debug("the suspect at %s has the confirmed pole %s", x, pole)
        return None if pole is None else Finding("refuted", x, pole=pole)


def confirmed_pole(family: Family, bound: float, x: Array) -> complex | None:
    """The worst pole of the member at x, if it is proved to be on the bound or beyond it.

    The member is an observed one, or the value of a function that cannot be read, or else the
    formulas' enclosure at x.
    """
    seen = list(family.observed_at(x).A)
    if is_black_box(family):
        seen.append(family.at(x[None]).A[0])
    for A in seen:
        n = len(A)
        member = System((), family.time.dt, constant(A), zeros(n, 0), zeros(0, n), zeros(0, 0))
        claim = UnstableAt(member, bound, np.zeros(0))
        if _is_unstable(claim, family.time, A, np.zeros((n, n)), is_exact=False):
            return _worst_pole(family.time, A)
    if (known := value_at(family.A, family.box, x)) is None:
        return None
    A, radius = known
    if _is_unstable(UnstableAt(family.system, bound, x), family.time, A, radius, not radius.any()):
        floats = for_floats(family)
        return _worst_pole(
            family.time, A.astype(float) if floats is family else floats.at(x[None]).A[0]
        )
    return None


def _worst_pole(time_base: TimeBase, A: Array) -> complex:
    [poles] = eigenvalues(A[None])
    pole = poles[time_base.growth(poles).argmax()]
    return complex(pole.real, abs(pole.imag))


def _is_unstable(claim: UnstableAt, time: TimeBase, A: Array, R: Array, is_exact: bool) -> bool:
    """Try to prove it of each diagonal block of the member A ± R, the least stable first."""
    links = (A != 0) | (R > 0)
    count, labels = scipy.sparse.csgraph.connected_components(links, connection="strong")
    groups = [np.flatnonzero(labels == k) for k in range(count)]
    blocks = [A[np.ix_(states, states)].astype(float) for states in groups]
    poles = np.array([_worst_pole(time, block) for block in blocks])
    for k in np.argsort(-time.growth(poles)):
        states = groups[k]
        is_small = len(states) <= SETTINGS.most_states_for_routh
        guesses = [(claim, proof) for proof in _inertia_proofs(time, claim.bound, blocks[k])]
        if is_small and not R[np.ix_(states, states)].any():
            guesses.append((claim, None))
        if not (is_exact and is_small):
            near = replace(claim, bound=claim.bound - SETTINGS.on_the_boundary * abs(poles[k]))
            guesses += [(near, proof) for proof in _inertia_proofs(time, near.bound, blocks[k])]
        if any(is_proved(own, PoleProof(states, proof)) for own, proof in guesses):
            return True
    return False


@np.errstate(all="ignore")
def clear_bounds(time_base: TimeBase, bound: float, A: Array) -> Array:
    """Bounds, at or past the given one, that each worst pole passes and that no pole is near.

    Nor do two poles mirror each other in them, which would leave Lyapunov's equation singular.
    """
    poles = eigenvalues(A)
    growth = np.sort(np.nan_to_num(time_base.growth(poles), posinf=1e100))
    ends = np.maximum(growth, bound)
    gaps = (
        growth[:, :-1] + SETTINGS.off_centre * np.diff(growth),
        ends[:, :-1] + SETTINGS.off_centre * np.diff(ends),
    )
    choices = np.maximum(np.column_stack([np.full(len(A), bound), *gaps]), bound)
    clearance = np.abs(choices[:, :, None] - growth[:, None, :]).min(axis=2)
    sums, products = (op(poles[:, :, None], poles[:, None].conj()) for op in (np.add, np.multiply))
    for k, choice in enumerate(choices.T):
        a, b, c = time_base.form(choice[:, None, None])
        decreases = np.abs(a + b * sums + c * products)
        of_any_pair, of_one_pole = decreases.min(axis=(1, 2)), decreases.diagonal(0, 1, 2).min(1)
        clearance[of_any_pair < SETTINGS.mirrored * of_one_pole, k] = 0
    return np.asarray(choices[np.arange(len(A)), clearance.argmax(axis=1)])


@np.errstate(all="ignore")
def _inertia_proofs(time: TimeBase, bound: float, A: Array) -> list[Proof | None]:
    """Indefinite matrices whose decrease may be definite, if a pole is clearly beyond the bound."""
    identity = np.eye(len(A))
    scales = state_scales(A - time.edge * identity)
    A = (A * scales / scales[:, None])[None]
    [poles] = eigenvalues(A)
    if not (time.growth(poles) - 256 * EPS * np.abs(poles) > bound).any():
        return []
    [beyond] = clear_bounds(time, bound, A).tolist()
    shifted = time.shifted(A, A, beyond)[0]
    W = whitener(time.indefinite_lyapunov(shifted.mT, identity))
    matrices = [time.indefinite_lyapunov(shifted, Q) for Q in (W @ W.mT, identity)]
    none = np.zeros((1, 0), dtype=int)
    pieces = [Piece(np.zeros(0), np.zeros(0), none, P, none[0], beyond=beyond) for P in matrices]
    return [Proof(np.diag(1 / scales), (piece,)) for piece in pieces]
