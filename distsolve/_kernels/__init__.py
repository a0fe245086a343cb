"""Compiled loops over one block. They are serial, allocate nothing, and release the GIL."""
