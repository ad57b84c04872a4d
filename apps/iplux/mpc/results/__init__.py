"""The closed loop, and its tables and pictures."""
