"""All that must be right for a proved result to be true: `verify(claim, proof)`.

It imports only the standard library, NumPy and python-flint. It calls no function of the user's,
and takes nothing from a search but the proof. Read it in this order:

1. What is said: `claims`, `proofs` and `check`, which is `verify` itself.
2. What it is said about: `formula`, `measured`, `system` and `loop`.
3. Bounds on a formula over a box: `enclosure`, from `ratios` or else from `remainders`, which
   rests on `series`, `scalars`, `matrices` and `overflow`.
4. The theorems: `lyapunov` with `factors` and `dissipation`; `frequency` with `transfer` and
   `minors`; `curve` with `integrators`, and `contours`, both with `chords`; `transient` with
   `states` and `extent`; `multipliers`; `cases`; `axes`; `motion`; `poles`; `inequality`. Each
   states its argument at its head.
5. Arithmetic: `definite` and `numbers`.

Every inequality that decides is checked in integers, rationals or balls. Floating point appears in
two roles. It makes suggestions, such as a Cholesky factor, and a bad one can only fail a true
claim. And it holds the coefficients of a series, whose rounding errors are added to its radius.
"""

from pcrobust.verifier.check import verify

__all__ = ["verify"]
