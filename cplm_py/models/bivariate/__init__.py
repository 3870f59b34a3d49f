"""Regression for two counts at once: the choice of model, its fit, and its result."""
