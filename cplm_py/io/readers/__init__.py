"""The readers behind `read_data`, one for each kind of file."""
