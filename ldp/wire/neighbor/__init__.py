"""All that is kept for each peer. `neighbor.Neighbor` joins the parts, and `table.NeighborTable` holds them all."""
