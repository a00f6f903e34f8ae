"""The reference engine, which steps OpenDSS itself."""
