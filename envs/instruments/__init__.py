"""What follows each power flow without acting on it: loadings, news of equipment, and forecasts."""
