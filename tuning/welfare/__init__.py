"""Training for a welfare of the types: their weights as dual variables, and the final mixture."""
