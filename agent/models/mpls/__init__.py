"""The models of MPLS forwarding (RFC 8960): its settings, static LSPs, the LFIB and the RIBs."""
