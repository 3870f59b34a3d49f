"""The curves of a model with smooths, its terms one by one, and its summary's figures."""
