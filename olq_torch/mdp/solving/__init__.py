"""Exact answers about an MDP: gains, returns and hitting times."""
