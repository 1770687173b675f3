"""Optimistic Q-learning on exact tables."""
