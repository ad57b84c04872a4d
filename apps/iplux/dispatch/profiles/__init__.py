"""Read series of load, available power and prices, and place them in a grid."""
