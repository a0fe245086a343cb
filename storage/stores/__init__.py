"""The stored formats: result stores, path stores and checkpoints."""
