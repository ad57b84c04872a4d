"""What the user states, in the form (2a)-(2d), and what comes back."""
