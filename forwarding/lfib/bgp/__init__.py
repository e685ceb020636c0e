"""BGP's routes, which follow the LSPs to their next hops."""
