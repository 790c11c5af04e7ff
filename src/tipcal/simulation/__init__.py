"""Running models: noise, the kernel, settling, and runs that stream their statistics."""
