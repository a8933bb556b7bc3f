"""Running the user's model."""
