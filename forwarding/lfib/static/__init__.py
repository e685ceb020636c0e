"""Static LSPs, and the static routes that follow an LSP."""
