"""A reader for each kind of file. Each takes a `Request` and returns a `Matrix`.

A reader's errors and notes call the file "it", because `read` puts the file's name in front. To add
a format, write its reader here and enter it in `nbmf_zoo.core.file_formats` and in `detect`.
"""
