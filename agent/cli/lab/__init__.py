"""`lsrd lab`."""
