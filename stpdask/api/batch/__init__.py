"""One command for many inputs."""
