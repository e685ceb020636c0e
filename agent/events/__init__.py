"""YANG notifications: the log that subscribers read, and the up and down events that it keeps on disk."""
