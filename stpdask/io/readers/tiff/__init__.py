"""TIFF and its dialects. tifffile parses the file and decodes a segment; the reading is done here."""
