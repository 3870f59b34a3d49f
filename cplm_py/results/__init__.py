"""The public classes' bases, with their summaries, plots and saving."""
