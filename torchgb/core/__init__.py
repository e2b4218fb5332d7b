"""What every method shares: results, files, monitoring, random streams and errors."""
