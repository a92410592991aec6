"""Where cuts may fall."""
