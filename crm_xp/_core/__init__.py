"""What every method computes with: backends, linear algebra and robust statistics."""
