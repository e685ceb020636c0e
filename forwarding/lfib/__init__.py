"""The label forwarding table: LDP's entries and static LSPs, and their installation in the data plane."""
