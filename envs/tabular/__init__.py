"""Problems with finitely many states, given as tables."""
