"""What a study stores: its manifest and its tables, and how they are written and read back."""
