"""What the user gets: tables, explanations, pictures, and the results in a pandapower net."""
