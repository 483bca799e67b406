"""`python -m adapter` is the `prenota` command."""

from adapter.cli.main import main

if __name__ == "__main__":
    main()
