"""Files to tables: decoding, delimiters, workbooks, headers and footers."""
