"""Descent, barriers and continuation. Knows no control."""
