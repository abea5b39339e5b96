"""Model files, the one reader of text and tables, and outputs that lose nothing."""
