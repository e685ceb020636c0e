"""The supervisor, its children, their privileges and the state directory."""
