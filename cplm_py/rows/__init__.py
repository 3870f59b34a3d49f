"""Training rows and their responses."""
