"""Problems: each combines any constraint with a method."""
