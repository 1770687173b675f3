"""Checkpoints, their migrations, and what only stored agents still need."""
