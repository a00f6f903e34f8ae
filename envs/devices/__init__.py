"""What agents act through: the `Device` protocol, and a module for each kind."""
