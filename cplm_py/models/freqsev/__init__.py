"""Claim counts and costs over time (Lu, 2019)."""
