"""The models of lsrd itself: its health, its commits and its YANG library."""
