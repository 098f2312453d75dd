"""From a formula's text to its terms, without any data."""
