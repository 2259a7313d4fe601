"""One run as pure steps: propose, absorb, limits, history and stored states."""
