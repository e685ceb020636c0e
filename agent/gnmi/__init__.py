"""The gNMI server: its RPCs, paths and encodings."""
