"""What a fitted model says of times that it has not seen."""
