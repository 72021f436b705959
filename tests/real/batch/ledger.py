import sqlite3
import sys

from rounds import rounds

database = sqlite3.connect("ledger.db")
database.executescript(f"""
    pragma journal_mode = {sys.argv[1]}; pragma wal_autocheckpoint = 50; pragma cache_size = 10;
    create table total (sum); insert into total values (0); create table rows (round, text)""")
for number in rounds():
    with database:
        database.executemany("insert into rows values (?, ?)", [(number, f"{n} " * 200) for n in range(100)])
        database.execute("delete from rows where rowid % 7 = ?", [number % 7])
        database.execute("update total set sum = sum + ?", [number])
database.close()
