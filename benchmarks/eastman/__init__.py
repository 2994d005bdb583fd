"""The long checks of the Tennessee Eastman study."""
