"""`check`, and what it returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pcrobust import _checks
from pcrobust._display import Readable
from pcrobust._types import PathLike
from pcrobust.analysis.certificate import TIME_LIMIT, Certificate, budget_of
from pcrobust.analysis.result import Result
from pcrobust.analysis.specification import judge
from pcrobust.errors import InputError
from pcrobust.goals.goal import Goal, goals_in
from pcrobust.io import documents
from pcrobust.io.files import require_writable, write_atomically
from pcrobust.io.reports import REPORT, decode_report, encode_report
from pcrobust.models.arguments import connect
from pcrobust.models.controller import Controller, Gain, controller_of
from pcrobust.models.plant import Plant
from pcrobust.proving.standing import lapse_of
from pcrobust.reports import page, text

_PAGES = ".html", ".htm"


@dataclass(frozen=True, eq=False, repr=False)
class Report(Readable):
    """Whether a controller meets a specification for every member of a plant.

    It prints as a table, and in a notebook it shows its page.

    Attributes
    ----------
    certificate
        The verdict on stability.
    results
        One for each goal, in their order. Each has its `goal` and `verdict`; the `worst` member
        found, with its index `lower` and its `frequency`, `time` or `pole`; a proved bound `upper`
        on the index, with its `grounds`; an estimated `probability`; and a `reason` if unknown.
    values
        The controller's tuned numbers, by name. It is empty for one that was given.
    """

    certificate: Certificate
    results: tuple[Result, ...]
    values: dict[str, float] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        """ "met" if stability and every goal are proved; "violated" if a member shows that one is
        not; and else "unknown"."""
        return text.verdict_of(self.certificate, self.results)

    @property
    def plant(self) -> Plant:
        """The plant that was checked."""
        return self.certificate.plant

    @cached_property
    def controller(self) -> Controller:
        """The controller that was checked. Its `to_c` lists the goals that were proved."""
        feedback = connect(self.plant, self.certificate.K).feedback
        return controller_of(
            replace(feedback, claims=(text.Claims(self.certificate, self.results),))
        )

    def __getstate__(self) -> dict[str, Any]:
        # A controller is pickled with its claims as text, which could not follow a lapse.
        return {name: value for name, value in vars(self).items() if name != "controller"}

    def verify(self) -> bool:
        """Whether the verifier accepts every proof that it claims, and each worst member has the
        index that it is given. That is so for a report of a violation too."""
        certificate = self.certificate
        if lapse_of(certificate) or (certificate.verdict == "stable" and not certificate.verify()):
            return False
        return all(result.verify() for result in self.results)

    def save(self, path: PathLike) -> None:
        """Write a page (.html), or all that `load` needs (.json); whole or not at all."""
        if (path := require_report_name(path)).suffix.lower() in _PAGES:
            whole = page.whole(self.certificate, self.results)
            write_atomically(path, whole.encode(errors="xmlcharrefreplace"))
        else:
            documents.write(path, REPORT, encode_report(self.certificate, self.results))

    @classmethod
    def load(cls, path: PathLike) -> "Report":
        """Read a report that was saved as JSON. All that it claims is checked again, and a proof
        that does not hold is dropped, with its verdict."""
        with documents.reading(path, REPORT) as document:
            return cls(*decode_report(document))

    def __str__(self) -> str:
        return text.table_of(self.certificate, self.results)

    def _repr_html_(self) -> str:
        return page.body(self.certificate, self.results)


def check(
    plant: Plant,
    controller: Gain | None,
    goals: Goal | Iterable[Goal],
    *,
    tolerance: float | None = None,
    time_limit: float = TIME_LIMIT,
) -> Report:
    """Prove that every member meets each goal, or find a member that does not.

    Parameters
    ----------
    controller
        A `Controller`, or the gain of u = Kx. None is the open loop.
    goals
        From `pcrobust.goals`.
    tolerance
        Asks for a proved bound within this relative gap of each worst index. Without it, only as
        much is proved as decides each goal.
    time_limit
        Seconds for all the goals together. One that is still open then is "unknown".

    Examples
    --------
    >>> from pcrobust import goals
    >>> plant = Plant.from_transfer("k/(s*(s + 2))", {"k": (1, 4)}, dt=0, outputs=["y"])
    >>> gain = Controller.from_transfer(1, sign=-1)
    >>> [result] = check(plant, gain, [goals.Overshoot("y", 0.2)]).results
    >>> result.verdict, round(result.lower, 3), result.worst
    ('met', 0.815, {'k': 4.0})
    """
    budget = budget_of(time_limit)
    if not (wanted := goals_in(goals)):
        raise InputError("there are no goals to check. For stability alone, call certify")
    if tolerance is not None:
        tolerance = _checks.relative_gap(tolerance, "tolerance")
    return Report(*judge(plant, connect(plant, controller), wanted, tolerance, budget))


def require_report_name(path: PathLike) -> Path:
    if (path := require_writable(path)).suffix.lower() not in (*_PAGES, ".json"):
        raise InputError(f"a report is saved as .html or as .json; found {path.name!r}")
    return path
