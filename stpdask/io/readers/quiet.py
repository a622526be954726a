"""Decoders log what they forgive. Readers check for damage themselves, and say so in one line."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quietly(library: str) -> Iterator[None]:
    """Drop what a library logs from this thread."""
    logger = logging.getLogger(library)
    thread = threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)
