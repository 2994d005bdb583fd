"""The demo: a simulated plant whose sensors fail on request, and the two estimators that follow it."""
