"""Two counts jointly: a dependence, two margins and zero inflation."""
