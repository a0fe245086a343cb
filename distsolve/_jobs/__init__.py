"""Running a solve from start to end: checkpoints, signals, and lost workers."""
