"""The models of LSP ping: its operations, responder and monitors."""
