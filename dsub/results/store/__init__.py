"""Results as versioned files, each written whole or not at all."""
