"""The Dataset layout, tables, simulation, splits and training windows."""
