"""All parsing and printing: the line protocols, the command line and file formats."""
