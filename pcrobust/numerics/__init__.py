"""Batched linear algebra, scaling, descent, semidefinite programs and the work budget.

Nothing here knows what a plant is. Matrices come in stacks, shaped (members, n, n). A member that
has no answer comes back as NaN, so that it does not spoil the others.
"""
