"""Tweedie models by Markov chain Monte Carlo (Zhang, 2013)."""
