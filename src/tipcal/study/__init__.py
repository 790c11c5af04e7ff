"""Settings joined to their model: the checks that they fit, and the questions that they ask."""
