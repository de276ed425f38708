"""Exchanging commits with another file, a folder, an object store or a web server."""
