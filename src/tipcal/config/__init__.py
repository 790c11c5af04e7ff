"""Settings, and how they are read and joined to their models."""
