"""Claims reserves from a run-off triangle: `glmReserve`."""
