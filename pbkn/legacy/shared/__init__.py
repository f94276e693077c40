"""What several of the old formats run on."""
