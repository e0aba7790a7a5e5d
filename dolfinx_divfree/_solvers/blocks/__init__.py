"""Problems with several unknowns: the reduced block matrix, and the block iteration."""
