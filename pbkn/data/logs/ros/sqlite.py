"""The SQLite storage of ROS 2, also where a crash left it cut short or with a journal."""

import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path

from pbkn.common.errors import PbknError
from pbkn.data.logs.ros.records import Channel, Damage, Message


def read_sqlite(
    path: Path, is_wanted: Callable[[Channel], bool], show: Callable[[float], None]
) -> Iterator[Message]:
    journal = path.with_name(f"{path.name}-wal")
    has_journal = journal.exists() and journal.stat().st_size > 0
    # Opened as immutable, a database needs no lock file beside it, but its journal is ignored.
    mode = "mode=ro" if has_journal and os.access(path.parent, os.W_OK) else "immutable=1"
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # or a short file is refused outright
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        if not tables >= {"topics", "messages"}:
            raise PbknError("it is an SQLite database, but not a ROS 2 bag")
        definitions = {}
        if "message_definitions" in tables:
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            with suppress(sqlite3.DatabaseError):
                definitions = dict(database.execute(query))
        topics = database.execute("SELECT id, name, type, serialization_format FROM topics")
        channels = {
            key: Channel(topic, kind, definitions.get(kind, ""), encoding)
            for key, topic, kind, encoding in topics.fetchall()
        }
        keys = [key for key, channel in channels.items() if is_wanted(channel)]
        last = 0
        with suppress(sqlite3.DatabaseError):
            (last,) = database.execute("SELECT max(id) FROM messages").fetchone()
        rows = database.execute(
            "SELECT id, topic_id, timestamp, data FROM messages "
            f"WHERE topic_id IN ({', '.join('?' * len(keys))}) ORDER BY id",
            keys,
        )
        for number, key, received, data in rows:
            show(number / last if last else 0)
            yield Message(channels[key], received, data)
        (pages,), (size,) = (next(database.execute(f"PRAGMA page_{n}")) for n in ("count", "size"))
    with path.open("rb") as file:
        stated = int.from_bytes(file.read(32)[28:], "big")
    if mode != "mode=ro" and (has_journal or path.stat().st_size < max(pages, stated) * size):
        raise Damage
