"""Reading the formulas out of a Python function, by running a copy of it on stand-ins."""
