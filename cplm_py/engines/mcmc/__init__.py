"""Markov chain samplers for a hierarchical regression of any family."""
