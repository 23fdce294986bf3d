"""Parameters, bases, quadrature, moment tensors and polynomial matrices. Knows no control."""
