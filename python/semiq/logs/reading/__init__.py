"""From a file or a data frame to the events of a log."""
