"""Claim size and claim count, joined by a copula (Kastenmeier, 2008)."""
