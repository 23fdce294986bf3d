"""The search for a proof by multipliers, whose work grows only polynomially with the parameters.

`channels` writes the loop as a linear fractional transformation. `sweep` covers all frequencies
with bands, for each of which `scalings` fits D-G scalings. `verifier.multipliers` has the theorem.
"""
