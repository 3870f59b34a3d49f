"""Public functions of any fitted model."""
