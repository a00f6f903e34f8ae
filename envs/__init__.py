"""Voltage-control environments."""
