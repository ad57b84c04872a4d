"""How the processes that hold the agents start, reach each other and end."""
