"""The hybrid space, its functions and its essential conditions."""
