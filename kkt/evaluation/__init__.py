"""Evaluate a stage's functions and their derivatives, for many stages at once."""
