"""Find, decompress and decode users' files, and read them as records and tables."""
