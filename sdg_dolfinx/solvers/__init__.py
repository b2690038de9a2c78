"""PETSc solvers, with defaults that need no tuning."""
