"""A user's series, from the file that holds it."""
