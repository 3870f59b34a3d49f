"""A folder for each kind of model: its fitters and their result classes."""
