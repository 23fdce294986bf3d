"""Proofs by multipliers on bands of frequency, whose work is polynomial in the parameters.

`exact` is all that a recheck trusts. The other modules work in floats, and only suggest.
"""
