"""UFL forms to numbers, vectors and matrices: FFCx on regular cells, NumPy batches on interface cells."""
