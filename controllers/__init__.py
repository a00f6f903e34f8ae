"""Control laws as array functions of observations."""
