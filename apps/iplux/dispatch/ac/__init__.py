"""AC dispatch: the branch-flow equations, solved as a series of convex problems."""
