"""The gNMI client that the commands share."""
