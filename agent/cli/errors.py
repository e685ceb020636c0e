class CommandError(Exception):
    """An ordinary mistake or failure: `lsrd` prints the message, with no traceback, and exits with status 1."""
