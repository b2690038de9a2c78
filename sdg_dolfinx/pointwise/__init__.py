"""UFL expressions, evaluated at batches of points that are known only at run time."""
