"""The method of Tadiparthi and Bhattacharya, as published. A reader of the paper starts here.

V. Tadiparthi and R. Bhattacharya, "Robust LQR for Uncertain Discrete-Time Systems using Polynomial
Chaos". `gain` has its two semidefinite programs, and the same gain from a Riccati equation.
`mean_square` has its stability theorem. The Galerkin projection that they rest on is
`systems/surrogate.py`.
"""
