"""Tables that Spark reads."""
