"""Holding the OpenDSS library: isolated engines, safe in any thread."""
