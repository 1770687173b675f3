"""What every layer shares: errors, limits, options, file access and compilation."""
