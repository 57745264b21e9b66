"""Tables, whether of text or with types: finding their header, labels and measurements."""
