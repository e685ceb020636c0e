"""The Python side of the maps that the programs read."""
