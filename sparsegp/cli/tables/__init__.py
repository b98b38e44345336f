"""Private to the command: from a table as people save it to the numbers a model takes.

``reading`` turns a file into a ``RawTable`` of cells, ``training`` decides what each column is, and
``recipe`` repeats those decisions on a new table. Nothing here imports torch or prints: a problem is a
``ValueError`` that names its place, and every change to the data is a line in ``RawTable.notes``.
"""
