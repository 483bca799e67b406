"""A batch as ASP facts, and the tables that the encodings derive from them."""
