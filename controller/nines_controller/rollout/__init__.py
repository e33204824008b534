"""Between the controller and the sites: what they report, and how intents reach them."""
