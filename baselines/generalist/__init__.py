"""One policy for every feeder: the family that it is trained on, its training, and how it acts."""
