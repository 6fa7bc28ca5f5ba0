"""The HTML report: `history` watches a replay, `plots` draws it and `page` lays it out."""
