"""What this machine gives a process: cores, memory, disk and compiled code."""
