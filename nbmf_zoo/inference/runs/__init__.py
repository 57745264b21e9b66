"""What a run starts from and leaves behind: starts, records and checkpoints."""
