"""The console, threads, processes and the operating system's signals."""
