"""One transaction that outgrows SQLite's cache. The argument is the journal mode."""

import sqlite3
import sys

import check

database = sqlite3.connect("rows.db", isolation_level=None)
database.executescript(
    f"""pragma journal_mode = {sys.argv[1]}; pragma cache_size = 20;
    create table rows (step, nonce, noise); create index by_noise on rows (noise); begin immediate"""
)
for step in check.steps():
    database.executemany("insert into rows values (?, ?, randomblob(40))", [(step, check.NONCE)] * 300)
database.execute("commit")
database.close()
check.passed()
