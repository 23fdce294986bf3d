"""Transfer functions: as users write them, as ratios of polynomials, and as state equations.

`written` reads one into formulas, `rational` cancels those exactly, and `realisation` gives them
states. `numeric` is for coefficients that are floats, in which a common factor is only rounded.
"""
