"""Everything that Satchel writes for a later Satchel to read.

`records` declares what is stored, `layouts` pairs that with the structs that the program works on, and `packing` turns
one into the other inside an `envelope`. Only `records` decides the format, so working structs can be renamed freely.
`v1` declares the first format, which `migration` reads.
"""
