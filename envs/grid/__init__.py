"""Feeders, their topology and sensitivities, and the power-flow engines."""
