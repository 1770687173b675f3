"""The built-in environments. `envs/catalog.py` names them."""
