"""Stability while parameters move, no faster than given rates."""

from pcrobust.proving.rates.check import MovingProof, verify
from pcrobust.proving.rates.motion import clean_rates, motion_text
from pcrobust.proving.rates.search import decide

__all__ = ["MovingProof", "clean_rates", "decide", "motion_text", "verify"]
