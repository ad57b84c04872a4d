"""Each process's shard of a problem: its agents' variables, the rows that they touch, and their sizes."""
