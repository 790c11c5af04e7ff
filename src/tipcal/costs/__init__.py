"""How the computing cost of the method of Pals et al. grows with the number of parameters."""
