"""Share scarce resources fairly over time."""
