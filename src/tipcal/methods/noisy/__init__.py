"""What methods share that measure a model by driving it with noise."""
