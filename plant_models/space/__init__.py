"""Fields over one space dimension, which the method of lines turns into ordinary states and algebraics."""
