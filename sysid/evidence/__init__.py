"""What a record shows before any fit: its delays, a first picture, and whether a loop ran."""
