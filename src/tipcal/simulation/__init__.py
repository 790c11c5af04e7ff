"""Running models, in Python or as external programs: the time loop, its noise, its statistics."""
