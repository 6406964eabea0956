"""What every job is built from: its context, the way to the executors, and shared steps."""
