"""Counts whose zeros are inflated, modelled apart or absent."""
