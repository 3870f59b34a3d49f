"""Maximisers and samplers. They know no family by name."""
