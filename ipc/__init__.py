"""What every process shares: replicated tables, links, logging and the supervisor."""
