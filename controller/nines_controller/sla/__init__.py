"""What is owed: admitted requests, and the time that each promise was not kept."""
