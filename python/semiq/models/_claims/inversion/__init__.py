"""From the transform of an amount to its law, or from its paths where those are few."""
