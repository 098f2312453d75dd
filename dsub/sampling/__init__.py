"""Row keys, scores and draws, and the fused scan kernel."""
