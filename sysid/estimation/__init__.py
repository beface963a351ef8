"""The one pipeline that takes any kind of model from records to an estimate."""
