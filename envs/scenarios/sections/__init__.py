"""The sections of a scenario that only version 1 of the environment has."""
