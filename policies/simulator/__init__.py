"""The methods for users' simulators."""
