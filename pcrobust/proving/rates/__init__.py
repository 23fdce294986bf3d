"""Stability while parameters move at bounded rates. `verifier.motion` has the theorem."""
