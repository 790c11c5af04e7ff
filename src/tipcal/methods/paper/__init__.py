"""The method of Pals et al.: parameters wander during one run."""
