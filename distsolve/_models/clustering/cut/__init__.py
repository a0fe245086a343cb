"""The cut search: one flat partition, by a normalised cut on the driver."""
