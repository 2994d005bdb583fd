"""What outlives the process: definitions, samples, estimates and checkpoints, in SQLite."""
