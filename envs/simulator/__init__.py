"""Problems that do not fit in tables: the class that users implement, and its model."""
