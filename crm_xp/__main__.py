"""``python -m crm_xp``, which is the same as ``crm-xp``."""

from ._integrations.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
