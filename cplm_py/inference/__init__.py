"""Covariances, predictions, tests and comparisons of fitted models."""
