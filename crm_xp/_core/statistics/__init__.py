"""Location, scale, weight functions, standardising and the neighbour rule."""
