"""What a researcher composes or subclasses."""
