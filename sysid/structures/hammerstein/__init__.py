"""Static maps before and after linear dynamics."""
