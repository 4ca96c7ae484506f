"""Text files: from bytes to text to rows."""
