"""Users' files: scenarios, captures and ray lists."""
