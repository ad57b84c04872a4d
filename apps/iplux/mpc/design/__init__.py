"""What a controller is asked to do for a whole plant: its costs, bounds and references."""
