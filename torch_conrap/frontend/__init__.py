"""From a caller's arguments to one valid ``Problem``."""
