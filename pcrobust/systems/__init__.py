"""Plants, weights and the Galerkin surrogate, and the one place that knows the two time bases."""
