"""The loops around a method: one convex solve, warm starts, and a series of solves."""
