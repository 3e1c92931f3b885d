"""The `jaxdet` command: a file per subcommand."""
