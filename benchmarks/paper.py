"""The results of Tadiparthi and Bhattacharya on the F-16."""

from functools import partial

import numpy as np

import pcrobust as pr
from benchmarks.harness import Table, require, timed

AUTHORS_NORMS = [71.4840, 73.3458, 74.0707, 74.4941, 74.7686, 74.9630, 75.1104]


def gains(quick: bool) -> Table:
    problem = pr.plants.load("f16")
    rows = []
    design = partial(pr.lqr, problem.plant, problem.Q, problem.R, certify=False)
    for order, theirs in enumerate(AUTHORS_NORMS[: 2 if quick else None], start=1):
        K = design(method="galerkin", order=order).K
        row = [order, theirs, np.linalg.norm(K, 2)]
        require(abs(row[2] / theirs - 1) < 1e-4, f"the authors' gain at order {order}")
        for solver in ("builtin", "cvxopt", "qics"):
            seconds, found = timed(partial(design, method="lmi", order=order, solver=solver), 2)
            row += [np.abs(found.K - K).max() / np.abs(K).max(), seconds]
            require(row[-2] < 1e-4, f"the programs' gain at order {order} with {solver}")
        rows.append(row)
    return Table(
        "The paper's gains",
        """The F-16 is computed from its nonlinear model. Each solver's column is the largest
        difference between its gain by `method="lmi"` and the gain by `method="galerkin"`, relative
        to the largest entry.""",
        {
            "Order": "d",
            "Authors' ‖K‖₂": ".4f",
            "pcrobust's": ".4f",
            "Built-in": ".0e",
            "Built-in, s": ".2f",
            "CVXOPT": ".0e",
            "CVXOPT, s": ".2f",
            "QICS": ".0e",
            "QICS, s": ".2f",
        },
        rows,
    )
