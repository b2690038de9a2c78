"""Functions in files, for runs that stop and resume."""
