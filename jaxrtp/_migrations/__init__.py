"""Opening the files and pickles of earlier releases."""
