"""Proofs of stability, margins, probabilities, and the paper's mean-square test."""
