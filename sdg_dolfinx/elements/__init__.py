"""Per-cell element data: values and gradients of bases at batches of points."""
