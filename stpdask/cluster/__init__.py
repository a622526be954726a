"""Where tasks run: threads, local processes, a running scheduler or a job queue."""
