"""What only stored data needs: from each earlier format to the next. No other code asks."""
