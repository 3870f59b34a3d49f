"""Data that never sit in memory as a whole: chunks of files, of a callable, or of Dask."""
