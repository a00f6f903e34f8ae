"""The speed benchmark: ratios to a bare OpenDSS loop, all taken in one run."""
