"""Regulator and capacitor controls that decide as OpenDSS's do, for each episode of a batch."""
