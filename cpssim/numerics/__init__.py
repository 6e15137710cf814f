"""Arrays, and the small linear algebra that compiled code needs."""
