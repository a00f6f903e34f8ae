"""The command line, run records, the benchmark and the paper's experiments."""
