"""The stages, and how they are wired. They know no paths."""
