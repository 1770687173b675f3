"""Reading an MDP from a file: a table, JSON or NumPy."""
