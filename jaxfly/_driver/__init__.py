"""Running an algorithm: budgets, the best point, batches of runs, and results."""
