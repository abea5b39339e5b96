"""Small helpers that every layer uses: errors, checks, limits and the like."""
