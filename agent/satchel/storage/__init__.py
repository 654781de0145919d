"""Everything that Satchel writes for a later Satchel to read.

`v2` declares the stored records, `layouts` pairs them with the structs that the program works on, and `packing` turns
one into the other inside an `envelope`. Only `v2` decides the format, so the working structs can be renamed freely.
`v1` declares the released format before it, which `migration` reads.
"""
