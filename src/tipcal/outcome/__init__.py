"""What follows a search: the check, the history, the sweep, cautions and the summary."""
