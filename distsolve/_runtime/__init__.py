"""Running a solve from start to end: loading, checkpoints, signals and lost workers."""
