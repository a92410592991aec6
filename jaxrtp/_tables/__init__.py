"""From the columns that people have to the features that a model takes."""
