"""Where an interface lies in a DOLFINx mesh: tags, materials and measures."""
