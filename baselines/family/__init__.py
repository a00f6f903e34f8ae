"""The family of generated feeders, and training a generalist over it."""
