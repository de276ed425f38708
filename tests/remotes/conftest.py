from tests.remotes.stores import new_pair, s3_server, store  # noqa: F401
