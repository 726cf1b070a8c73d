"""What every run has: its folder, checkpoints, callbacks and resuming. `tasks` holds what the runs do."""
