"""Shadow mode: what Prenota would have booked, beside what the hospital did book."""
