"""Methods for a problem that has been folded. This folder is imported only when a large problem comes."""
