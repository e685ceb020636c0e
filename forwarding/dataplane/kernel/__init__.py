"""The data plane that uses the kernel's own MPLS routes."""
