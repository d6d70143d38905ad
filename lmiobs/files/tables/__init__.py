"""Tables of numbers in text, as loggers and spreadsheets write them."""
