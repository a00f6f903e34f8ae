"""Finding a controller, and measuring its episodes."""
