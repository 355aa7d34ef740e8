"""Running code in a child process, under limits that are enforced from outside."""
