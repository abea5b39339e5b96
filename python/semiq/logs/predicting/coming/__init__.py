"""The law of a count that is still to come, for forecasts and nowcasts alike."""
