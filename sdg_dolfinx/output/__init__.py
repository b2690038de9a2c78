"""Norms, files and plots."""
