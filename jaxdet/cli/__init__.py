"""The `jaxdet` command: its subcommands, and what they share."""
