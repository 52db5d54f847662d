"""The figures behind `crm_xp.plot`."""
