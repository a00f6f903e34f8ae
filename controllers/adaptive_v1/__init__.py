"""Our distributed law for version 1, which remembers, and drives every kind of agent."""
