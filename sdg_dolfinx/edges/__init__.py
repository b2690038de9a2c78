"""Edge terms for a general space, derived from the user's own form."""
