"""A report in words: for a terminal, for the page and for the header of a C file."""

from collections.abc import Sequence
from typing import NamedTuple, get_args

from pcrobust._display import table
from pcrobust.analysis.certificate import Certificate
from pcrobust.analysis.result import Result, in_words, record_of
from pcrobust.formulas.enclosure import Grounds
from pcrobust.proving.standing import members_text, unnamed_ranges

HEADINGS = "verdict", "goal", "worst found", "at", "index"
_MOST_COLUMNS = 8
"""With more parameters, the table of the worst members is turned."""


def verdict_of(certificate: Certificate, results: Sequence[Result]) -> str:
    verdicts = {result.verdict for result in results}
    if certificate.verdict == "unstable" or "violated" in verdicts:
        return "violated"
    return "met" if certificate.verdict == "stable" and verdicts <= {"met"} else "unknown"


def headline(certificate: Certificate, results: Sequence[Result]) -> str:
    verdict, verdicts = verdict_of(certificate, results), [result.verdict for result in results]
    if certificate.verdict == "unstable":
        return "violated: a member is unstable, and so meets no goal"
    if verdict == "met":
        count = len(results)
        return "met: the goal is proved" if count == 1 else f"met: all {count} goals are proved"
    counts = [(verdicts.count(v), v) for v in ("violated", "unknown") if v in verdicts]
    words = " and ".join(f"{count} {'is' if count == 1 else 'are'} {v}" for count, v in counts)
    return f"{verdict}: of {len(results)} goals, {words}" if len(results) > 1 else verdict


def chances(results: Sequence[Result]) -> list[str]:
    """The estimate for each goal that is not met. Take these before any verdict: they call the
    user's function, which can undo a proof."""
    return [_chance(result) for result in results]


def _chance(result: Result) -> str:
    if result.verdict == "met" or not (result.worst and record_of(result).reading.is_stable):
        return ""
    percent = 100 * result.probability
    amount = "over 99%" if percent > 99 else "under 1%" if percent < 1 else f"about {percent:.0f}%"
    return f"{amount} of the members meet it (an estimate)"


def cells(result: Result) -> list[str]:
    """Under `HEADINGS`."""
    return [result.verdict, str(result.goal), *in_words(result)]


def grounds(certificate: Certificate, results: Sequence[Result]) -> list[str]:
    """What the verdicts rest on."""
    family, lines = record_of(results[0]).criteria[0].family, str(certificate).splitlines()
    if certificate.verdict != "stable":
        return [line.strip() for line in lines]
    kinds = {certificate.grounds, *(result.grounds for result in results)}
    kind = " and ".join(sorted(kinds, key=get_args(Grounds).index))
    what = 'stability and each "met" are' if any(r.upper <= 1 for r in results) else "stability is"
    error = [f"fit error {certificate.fit_error:.2g}"] * bool(certificate.fit_error)
    return [f"{what} proved for {members_text(family)}, on {kind} grounds", *family.scope(), *error]


def table_of(certificate: Certificate, results: Sequence[Result]) -> str:
    estimates = chances(results)
    numbers = [str(i + 1) for i in range(len(results))]
    rows = [["", *HEADINGS], *([i, *cells(r)] for i, r in zip(numbers, results, strict=True))]
    lines = [headline(certificate, results), table(rows, left=len(rows[0]))]
    if results[0].worst and certificate.verdict != "unstable":
        lines.append(_worst_members(results))
    for number, result, estimate in zip(numbers, results, estimates, strict=True):
        if note := "; ".join(filter(None, [result.reason, estimate])):
            lines.append(f"  goal {number}: {note}")
    return "\n".join([*lines, *(f"  {line}" for line in grounds(certificate, results))])


def _worst_members(results: Sequence[Result]) -> str:
    names = list(results[0].worst)
    rows: list[Sequence[str]] = [["worst member", *names]]
    for number, result in enumerate(results, 1):
        rows.append([str(number), *(f"{x + 0:.6g}" for x in result.worst.values())])
    return table(rows if len(names) <= _MOST_COLUMNS else list(zip(*rows, strict=True)))


class Claims(NamedTuple):
    """Its text says what is proved at the time that it is taken."""

    certificate: Certificate
    results: Sequence[Result]

    def __str__(self) -> str:
        family = record_of(self.results[0]).criteria[0].family
        lines = [str(self.certificate), *unnamed_ranges(family)]
        proved = [f"  {result.goal}" for result in self.results if result.verdict == "met"]
        lines += ["these goals, for the same members:", *proved] if proved else []
        if len(proved) < len(self.results):
            lines.append(f"THE SPECIFICATION IS NOT PROVED. It is {headline(*self)}")
        return "\n".join(lines)
