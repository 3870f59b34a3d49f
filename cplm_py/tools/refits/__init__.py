"""Tools that fit a model many times: to other terms, other rows or other responses."""
