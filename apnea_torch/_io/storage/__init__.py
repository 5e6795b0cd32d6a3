"""The bytes of a file, whether it is plain, gzipped, in a zip archive or a workbook."""
