"""Check a sample, and place it in time."""
