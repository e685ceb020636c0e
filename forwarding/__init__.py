"""The forwarding manager, its data planes and LSP ping."""
