"""The routes of the kernel's main table: following them, and selecting the best for each prefix."""
