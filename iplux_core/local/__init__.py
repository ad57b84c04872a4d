"""What an agent computes alone."""
