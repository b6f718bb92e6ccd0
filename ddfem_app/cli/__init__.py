"""The parts of the command line, `ddfem_app.run`."""
