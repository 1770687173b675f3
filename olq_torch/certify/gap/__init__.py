"""Bounds on a policy's gap from a simulator alone. docs/gap-bound.md proves them."""
