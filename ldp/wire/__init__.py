"""The ldp-wire process: hello adjacencies, TCP sessions and their timers."""
