"""Which step to take next, and whether the last one stands. Nothing here knows a method."""
