import io


def test_an_import_can_skip_an_empty_commit(db):
    def load(n, **options):
        source = io.BytesIO(b"id,n\n1,%d\n" % n)
        return db["main"].import_file(source, table="t", message="Load", **options).commit

    assert load(1, skip_empty=True) and load(1) and load(2, skip_empty=True)
    before = db.reflog()
    assert load(2, skip_empty=True) is load(2, skip_empty=True, replace=True) is None
    assert db.reflog() == before
