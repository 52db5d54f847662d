"""The fits that users get back, in their own library and units."""
