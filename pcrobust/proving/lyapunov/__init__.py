"""The search for a proof by Lyapunov matrices, in floating point.

`search` is the branch and bound. `tester` tries to settle its boxes, with the matrices of
`candidates` and the test of `decrease`, on a `batch` of systems from `enclosures`.
"""
