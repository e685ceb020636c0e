"""The host's links, addresses and neighbours, and the interface settings and static routes that lsrd puts there."""
