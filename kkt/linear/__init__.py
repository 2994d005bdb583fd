"""Factor and solve the KKT system."""
