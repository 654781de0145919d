"""Satchel beside Vowpal Wabbit, in reward and in speed."""
