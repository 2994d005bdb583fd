"""The plants that ship with the package. Each module defines `build()`, like a user's Python model."""
