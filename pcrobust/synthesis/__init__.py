"""The search for the gain with the lowest expected cost that meets a list of goals.

Start with `optimal`, the design loop. It drives a `minimiser`, which holds one of the `constraints`
for each goal and sees the gain through a `parametrisation`. `obstacles` explains a failure.
"""
