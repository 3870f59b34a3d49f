"""From a call to a `Model`: the one path that every fitter takes."""
