"""What a constraint is, and how its margins become rows and the guard's test."""
