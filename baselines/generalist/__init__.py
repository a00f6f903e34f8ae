"""One policy for every feeder: what its network is given, and how it acts."""
