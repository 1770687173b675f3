"""Whether a model is the environment that is played."""
