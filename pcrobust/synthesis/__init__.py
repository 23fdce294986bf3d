"""`lqr` with one file for each method, the expected cost, and the `Design` that they return."""
