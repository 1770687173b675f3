"""The greedy policy that an agent hands over."""
