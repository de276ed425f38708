"""A million orders into a data frame, in a new process, beside pandas on a plain SQLite file."""

from benchmarks.processes import median, run

TOTAL = "; print(len(frame), int(frame['id'].sum()))"
OURS = (
    "import pbranch, polars, sys; db = pbranch.open(sys.argv[1], readonly=True)"
    "; frame = polars.from_dataframe(db['main']['orders'])"
)
PEER = (
    "import pandas, sqlite3, sys"
    "; frame = pandas.read_sql('SELECT * FROM orders', sqlite3.connect(sys.argv[1]))"
)


def test_to_polars(filled, tmp_path, report):
    shop, plain = filled[0][0].path, tmp_path / "plain.sqlite"
    run("-m", "pbranch", "export", shop, plain)
    runs = [(run("-c", OURS + TOTAL, shop), run("-c", PEER + TOTAL, plain)) for _ in range(3)]
    ours, peer = map(median, zip(*runs))
    assert ours.output == peer.output
    report("the orders into Polars", ours.seconds, peer.seconds, "pandas.read_sql", 1)
