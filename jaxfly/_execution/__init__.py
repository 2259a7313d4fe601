"""How steps are run: the fused loop, the host's loop, tiles, devices and progress."""
