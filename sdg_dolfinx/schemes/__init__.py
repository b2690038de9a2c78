"""The discrete schemes, as UFL."""
