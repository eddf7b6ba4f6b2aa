"""From arrays as people pass them to checked, private copies."""
