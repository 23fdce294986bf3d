"""`lqr`, `lqg`, and the `Design` that they return."""
