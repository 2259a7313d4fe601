"""How the user's functions are called: tracing, plain Python, workers, and what they return."""
