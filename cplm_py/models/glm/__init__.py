"""Generalised linear models, and claim sizes above a deductible."""
