"""The model structures and their constraints, with a folder for each kind of model."""
