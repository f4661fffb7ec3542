"""What taxis add to evaluation: recorded days."""
