"""Finding bad cells with no regression: SPADIMO on its own, and DDC."""
