"""One module for each subcommand. They parse options and print; the work is done elsewhere."""
