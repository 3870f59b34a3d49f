"""mgcv's smooths: s(), te() and ti(), and the range on which any spline was fitted."""
