"""Batched Lyapunov and Riccati solvers. Arrays in, arrays out.

Every function takes stacks of matrices, shaped (members, n, n). A member that has no answer
comes back as NaN, so that it does not spoil the others.
"""
