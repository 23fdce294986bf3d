"""The search for a proof along a path of the complex plane: a band of the axis, or a contour."""

from dataclasses import replace

from pcrobust.formulas.enclosure import ENCLOSER
from pcrobust.proving.cases import prover
from pcrobust.proving.finding import Attempt
from pcrobust.proving.frequency import Beyond, Expansions, FrequencySearch
from pcrobust.systems.family import Family
from pcrobust.verifier.check import path_test
from pcrobust.verifier.claims import Claim, GainBelowCurve


def along_path(family: Family, claim: Claim, beyond: Beyond) -> Attempt:
    """A prover of a claim about this family, for which the verifier has a `path_test`."""

    def guesser(side: Family) -> Attempt:
        expansions = Expansions(side, side.time.edge, has_ports=isinstance(claim, GainBelowCurve))
        test = path_test(replace(claim, system=side.system), ENCLOSER, expansions.whole.scale)
        return FrequencySearch(expansions, test, beyond).guess

    return prover(family, claim, guesser)
