"""The comparison of mica with its peers. Each section measures, and returns its part of the page."""
