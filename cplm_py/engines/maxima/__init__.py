"""Choose among the maxima of a likelihood, wherever its family says that there may be several."""
