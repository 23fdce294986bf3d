"""Files: saved designs, and problems from NumPy and MATLAB."""
