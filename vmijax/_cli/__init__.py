"""The command line: arguments in; tables, files and an exit status out."""
