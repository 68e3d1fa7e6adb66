"""What only earlier releases need: their import paths, and models that are no longer fitted."""
