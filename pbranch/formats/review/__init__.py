"""Changes laid out for a person to review: as a web page, or as a CSV table."""
