"""What the pages show of a resource. Each reader takes whatever shape it is given."""
