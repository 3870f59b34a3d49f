"""Predictions, intervals and tests, as functions of a `Model`."""
