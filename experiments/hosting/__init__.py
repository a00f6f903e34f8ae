"""Hosting capacity: the most PV with which a controller keeps a feeder within its limits."""
