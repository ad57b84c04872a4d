"""Rolling dispatch: plan a horizon, apply its first period, and move on."""
