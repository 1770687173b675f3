"""One run: an agent on an environment, stepped, measured, evaluated and logged."""
