"""Families of linear systems, their transformations, and the loop that a gain closes."""
