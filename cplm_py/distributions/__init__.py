"""Densities, distribution functions, samplers and copulas: arrays in, arrays out."""
