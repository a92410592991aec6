"""What a leaf predicts."""
