"""The Dataset layout, tables, raw logs, simulation and splits."""
