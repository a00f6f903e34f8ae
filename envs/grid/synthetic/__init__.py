"""Generated feeders."""
