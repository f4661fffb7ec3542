"""The taxi relaxation that keeps each zone's one step of Poisson chance."""
