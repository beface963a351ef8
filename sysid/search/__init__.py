"""Further starting points, for records on which the first estimate is not convincing."""
