"""Small dense quadratic programs. Nothing here knows of barriers."""
