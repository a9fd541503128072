"""What the robot must keep clear of: shapes, scans and distance fields."""
