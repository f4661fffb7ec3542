"""From a state that a user describes in JSON to a decision in JSON."""
