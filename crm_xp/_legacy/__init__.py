"""What only the pickles of earlier releases need. No new fit runs this code."""

from . import format_0, migrations
from .paths import restore_old_paths

restore_old_paths()
