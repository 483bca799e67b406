"""The command line. Each command has a module, loaded only when it is run."""
