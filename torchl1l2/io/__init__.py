"""Reading and writing arrays. Nothing is imported here, so that the command's --help does not load NumPy."""
