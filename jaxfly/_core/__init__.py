"""What everything else stands on: pytree values, variables and the one comparison."""
