"""LSP ping and traceroute (RFC 8029)."""
