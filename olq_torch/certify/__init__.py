"""The claims of the paper, checked against an exact model and a real run."""
