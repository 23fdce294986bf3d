"""Matrices as formulas of the parameters: their values, and proved bounds. Knows no control."""
