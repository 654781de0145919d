"""Everything that Satchel writes for a later Satchel to read.

`v1` declares the stored records, `layouts` pairs them with the structs that the program works on, and `packing` turns
one into the other inside an `envelope`. Only `v1` decides the format, so the working structs can be renamed freely.
"""
