"""The methods for tabular problems that need no training: `fluid`, `whittle` and simple rules."""
