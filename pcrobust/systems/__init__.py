"""Families of linear systems, their transformations, the loop that a gain closes, and its cost."""
