"""Where rows come from: files and frames, cut into parts that tasks read."""
