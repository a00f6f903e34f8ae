"""What the reference controller is compared with: the oracle and learned policies."""
