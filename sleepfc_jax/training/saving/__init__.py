"""What a run keeps on disk: its record, its checkpoints and its exported models."""
