"""The step of `stream` for other runtimes, written from the same graph as the kernel's program."""
