"""The LDP speaker (RFC 5036): the ldp-wire and ldp-labels processes."""
