"""Tools that know nothing of agents: compiled kernels, graphs, and a small descent method."""
