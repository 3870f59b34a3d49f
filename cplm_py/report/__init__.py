"""Text and drawing that know no model."""
