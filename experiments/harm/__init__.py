"""Whether controllers ever do worse than no control, on feeders of every kind."""
