"""What follows a search for parameters.

`check` chooses the best result and has it measured again, `history` tabulates the iterations,
`assess` and `sweep` look for tipping points, and `summary` gathers it all for calibrated.yaml.
"""
