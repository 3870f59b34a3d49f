"""Text and a table become a frozen design that can be replayed on new data."""
