"""The models of interfaces and static routes, and the mirror of the forwarding manager."""
