"""Reading the files that users write, for the library and the daemons alike.

`text` decodes a file, `parsers` turns YAML or JSON into plain data, and `document` finds the line
of any place in that data. Only PyYAML is needed, so that a broker or an agent starts quickly.
"""
