"""Who may use the gNMI port. The server uses `agent.gnmi.security.guard.Security`."""
