"""What only the pickles of earlier releases need. No new fit runs this code."""

from . import cleaner, filler
from .paths import restore_old_paths

restore_old_paths()
