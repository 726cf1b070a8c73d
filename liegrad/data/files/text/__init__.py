"""Tables in text, however they were saved."""
