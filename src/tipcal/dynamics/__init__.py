"""What a model does without noise."""
