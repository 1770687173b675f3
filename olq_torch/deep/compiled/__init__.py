"""The update's fast twin. Only `agents/trainer.py` knows about it."""
