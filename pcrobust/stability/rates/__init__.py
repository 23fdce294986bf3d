"""Stability while parameters move, no faster than given rates."""

from pcrobust.stability.rates.check import MovingProof, verify
from pcrobust.stability.rates.motion import clean_rates, motion_text
from pcrobust.stability.rates.search import decide

__all__ = ["MovingProof", "clean_rates", "decide", "motion_text", "verify"]
