"""The gNMI server: schema, configuration, telemetry and the terminal."""
