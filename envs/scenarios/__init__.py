"""Scenario descriptions, the built-in ones, PV placement and profiles."""
