"""Coverage-guided fuzzing of what reads untrusted bytes: `python -m tests.fuzz TARGET [options]`.

Each target may raise only pbranch's own errors. test_fuzz.py runs them without a fuzzer.
"""

import io
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def protocol(data):
    from pbranch.frontends.protocol import serve
    from pbranch.frontends.protocol.branches import COMMANDS
    from tests.helpers import Client

    client = Client(":memory:")
    client.ok("SCHEMA t id:INTEGER,s:TEXT,r:REAL,b:BLOB", "BRANCH b main", "SCHEMA u k:TEXT")
    for lines in serve.waiting_lines(io.BytesIO(data)):
        for line in lines:
            text = line if isinstance(line, str) else line.start
            verb = "".join(text.split()[:1]).upper()
            if verb in ("INIT", "SQL", "QUIT"):  # these open files, or run what may never end
                continue
            replies = client.send(line)
            assert all(
                len(reply.splitlines()) <= 1 and reply.encode() is not None for reply in replies
            )
            if verb in COMMANDS and COMMANDS[verb].ends:
                assert replies[-1] == "END"
            else:
                assert len(replies) == bool(verb or not isinstance(line, str))


def csv(data):
    import pbranch

    with pbranch.open() as db:
        main = db["main"]
        try:
            format = "json" if data[:1] in (b"[", b"{") else "csv"
            main.import_file(io.BytesIO(data), table="t", format=format, message="First")
        except pbranch.Error:
            return
        for format in ("csv", "json"):
            out = io.StringIO()
            main.export(out, format=format)
            main.import_file(io.BytesIO(out.getvalue().encode()), table="t", format=format)
            assert not main.status()


@cache
def sample_file():
    """The blobs of a small file, by name."""
    import pbranch

    with tempfile.TemporaryDirectory() as folder, pbranch.open(Path(folder, "a.db")) as db:
        table = db["main"].create_table("t", {"id": "INTEGER", "v": "TEXT"})
        table.put_many((key, {"v": "x"}) for key in range(70))
        db["main"].commit("Fill")
        table.put(3, {"v": "patched"})
        db.gc()
        file = db._store.disk.file
        names = [name for (name,) in file.connection.run("SELECT name FROM node")]
        blobs = dict(zip(names, file.nodes(names)))
        root = db._store.read().branches["main"].snapshot.name
    return root, blobs


def node(data):
    """Put the data in the place of one node, as if its digest were right."""
    import pbranch
    from pbranch.history.diff import diff
    from pbranch.model.snapshot import SnapshotValue
    from pbranch.storage.node_reader import NodeReader
    from persistence import format

    root, blobs = sample_file()
    with suppress(pbranch.CorruptError):
        format.unpack(data[:20], data, b"")
    kinds = [name for name, blob in blobs.items() if blob.payload[:1] == data[:1]]
    victim = (kinds or [root])[0]

    class File:
        damaged = staticmethod(pbranch.CorruptError)

        def nodes(self, names):
            if not blobs.keys() >= set(names):
                raise pbranch.CorruptError("missing")
            return [blobs[n]._replace(payload=data) if n == victim else blobs[n] for n in names]

    with suppress(pbranch.CorruptError):
        snapshot = NodeReader(File()).snapshot(root)
        for table in snapshot.in_order():
            list(table.rows.items(table.schema.integer_key))
            table.rows.set(3, ("y",)).update({-1: ("y",), 69: None}).get(3)
        diff(SnapshotValue.of(), snapshot).to_json()


def seeds(target):
    if target is node:
        return [blob.payload for blob in sample_file()[1].values()]
    if target is csv:
        return [
            b'id,name,n\n1,"a ""b""",1.5\n2,\'=x,\n',
            "sep=;\nTitle;;\n\nk;v;w\n\xe9;1.234,5;x'00'\n".encode("utf-16"),
            b'[{"id": 1, "v": [1.5, {"hex": "00"}]}, {"id": "\\u00e9", "w": null}]',
        ]
    return [
        b"PUT main t 1 s=\"a,b\",r=1e3,b=x'00'\nput b t -1 s=NULL\nDIFF main b\nDUMP main~0\n",
        b'BEGIN\nSCHEMA "v w" a:TEXT\nSAVE b hi\nTAG v b\nMERGE b main by=cell\nROLLBACK\nLOG b\n',
        b'GET b u "k"\nDEL b u k\nCONFLICTS b main\nBRANCH c/d b~1\nTABLES b\nBRANCHES\nCOMMIT\n',
    ]


if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["pbranch", "persistence"]):
        import pbranch.formats.importing
        import pbranch.frontends.protocol.branches  # noqa: F401
    chosen = {"protocol": protocol, "csv": csv, "node": node}[sys.argv[1]]
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds(chosen)):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, "-timeout=10", *sys.argv[2:]], chosen)
        atheris.Fuzz()
