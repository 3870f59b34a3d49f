"""Tweedie compound Poisson models by maximum likelihood (Zhang, 2013)."""
