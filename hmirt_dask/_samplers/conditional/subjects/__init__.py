"""What workers do with their subjects in the `fast` and `paper` samplers."""
