"""Between the user's rows and units and those of the blocks."""
