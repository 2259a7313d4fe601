"""`least_squares` beside SciPy, DFO-LS and Optimistix."""
