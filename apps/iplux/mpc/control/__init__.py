"""From a measurement to an input. Only the controller and the observer see more than an agent's model."""
