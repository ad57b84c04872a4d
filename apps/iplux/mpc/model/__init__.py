"""The plant: how it is stated, cut into subsystems and sampled. It knows nothing of costs or bounds."""
