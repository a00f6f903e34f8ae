"""One module for each command. They import heavy libraries only once called, so `--help` answers at once."""
