"""From what a user passes as the interface to curves on a mesh, and watching over where they came from."""
