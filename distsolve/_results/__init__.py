"""What solves return, and how it is stored and opened."""
