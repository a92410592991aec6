"""Reading and writing files: tables, GEO series and models."""
