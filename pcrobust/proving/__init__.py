"""The searches for a proof or a counterexample. They may guess: only the verifier says yes."""
