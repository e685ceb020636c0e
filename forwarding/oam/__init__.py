"""LSP ping and traceroute (RFC 8029).

`ping`, `discovery` and `monitors` decide which requests to send; `paths` finds their first hops, `sender` builds them
and `initiator` matches the replies. `capture` receives requests, `responder` admits them and `procedure` answers them.
"""
