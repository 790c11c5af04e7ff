"""The two methods, and the parts that they share."""
