"""The searches for a proof or a counterexample. They may guess: only the verifier says yes.

Start with `search`, which has the main loop. `verification` is the one way to the verifier.
"""
