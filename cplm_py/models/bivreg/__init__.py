"""Regression for two counts at once (Panagou, 2020)."""
