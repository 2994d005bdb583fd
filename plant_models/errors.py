"""The one exception that this package raises."""


class ModelError(ValueError):
    """A model that cannot be read, built or simulated. The message gives the place, cause and remedy."""
