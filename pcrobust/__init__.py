"""Robust control of plants with random parameters, with a proof about the loop that is deployed.

Describe x⁺ = A(Δ)x + B(Δ)u as a `Plant`. Then `lqr` and `lqg` give the controller with the lowest
expected cost that they can find, proved stable for every Δ. Gains are u = Kx.
`check` proves that a controller meets the `goals` of a specification.
"""

from pcrobust import goals, lmi, plants, plot
from pcrobust._version import __version__
from pcrobust.analysis.certificate import Certificate, certify
from pcrobust.analysis.cost import SobolIndices, expected_cost, sobol_indices
from pcrobust.analysis.margin import Margin, stability_margin
from pcrobust.analysis.probability import Probability, stability_probability
from pcrobust.analysis.response import Response, simulate
from pcrobust.analysis.worst import Bounds, disk_margin, worst_cost, worst_gain
from pcrobust.chaos.basis import Basis
from pcrobust.design.design import Design
from pcrobust.design.lqr import lqg, lqr
from pcrobust.errors import (
    AccuracyWarning,
    DesignError,
    Error,
    ImpossibleError,
    InputError,
    SolverError,
    StabilityWarning,
)
from pcrobust.goals.problem import Problem
from pcrobust.io.problems import read_problem
from pcrobust.models.controller import Controller
from pcrobust.models.plant import Plant
from pcrobust.models.surrogate import surrogate
from pcrobust.models.trim import OperatingPoint, trim
from pcrobust.paper.mean_square import MeanSquareTest, mean_square_test
from pcrobust.reports.report import Report, check
from pcrobust.systems.surrogate import Surrogate

__all__ = [
    "AccuracyWarning",
    "Basis",
    "Bounds",
    "Certificate",
    "Controller",
    "Design",
    "DesignError",
    "Error",
    "ImpossibleError",
    "InputError",
    "Margin",
    "MeanSquareTest",
    "OperatingPoint",
    "Plant",
    "Probability",
    "Problem",
    "Report",
    "Response",
    "SobolIndices",
    "SolverError",
    "StabilityWarning",
    "Surrogate",
    "__version__",
    "certify",
    "check",
    "disk_margin",
    "expected_cost",
    "goals",
    "lmi",
    "lqg",
    "lqr",
    "mean_square_test",
    "plants",
    "plot",
    "read_problem",
    "simulate",
    "sobol_indices",
    "stability_margin",
    "stability_probability",
    "surrogate",
    "trim",
    "worst_cost",
    "worst_gain",
]
