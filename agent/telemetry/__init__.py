"""The readable tree, its subscriptions and the event log."""
