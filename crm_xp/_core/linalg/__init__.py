"""Weighted cross-products and the small systems made of them."""
