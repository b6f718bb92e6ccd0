"""The program that runs OpenCASCADE. To start quickly, it imports nothing of the package."""
