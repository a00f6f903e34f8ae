"""The batched engine: OpenDSS's equations for many episodes at once, in compiled SIMD code."""
