"""What a record shows before any fit: its bad samples, its delays and any feedback."""
