"""Tests, measures and tables of any fitted model."""
