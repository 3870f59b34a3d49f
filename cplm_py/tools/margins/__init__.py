"""Marginal means, slopes, averages and totals of any fit."""
