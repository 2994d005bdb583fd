"""The least-squares window in other packages, each in an environment of its own."""
