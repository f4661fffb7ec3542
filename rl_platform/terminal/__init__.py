"""Output, progress bars and signals of a command that runs in a terminal or a job."""
