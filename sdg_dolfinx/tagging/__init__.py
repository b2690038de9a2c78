"""Which cells and facets of a DOLFINx mesh an interface cuts, and which material fills the others."""
