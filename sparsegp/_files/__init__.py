"""Writing and reading files so that nothing is lost."""
