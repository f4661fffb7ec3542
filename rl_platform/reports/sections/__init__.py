"""The parts of a report. Each module turns comparisons into figures and tables."""
