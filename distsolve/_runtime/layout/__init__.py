"""The user's rows and units to and from blocks, and the plan for a memory limit."""
