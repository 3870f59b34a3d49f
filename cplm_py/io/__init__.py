"""Data sets, file readers, saved models and the command line."""
