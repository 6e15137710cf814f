"""What a study stores: its manifest, and its tables' rows."""
