"""Raw logs: each format becomes a `Log` of streams, and a recording's streams become rows."""
