"""Changes as HTML: the review page, and what a notebook shows. Start with `page.py`."""
