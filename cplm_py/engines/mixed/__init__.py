"""Laplace's approximation and quadrature, for any family with random effects."""
