"""How good a policy is when there is no model: playing it, and an honest interval for its score."""
