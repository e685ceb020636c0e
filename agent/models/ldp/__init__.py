"""The models of LDP (RFC 9070), with the key chains and policy sets that it refers to."""
