"""Grey boxes: the physical parameters of equations that the user gives."""
