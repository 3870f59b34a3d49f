"""The fitters, and the results that they return."""
