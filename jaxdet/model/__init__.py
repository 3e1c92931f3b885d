"""Who reports which word, with which probability.

Arrays inside the package are `(words, groups)`, where a group is a set of like sensors: one group
when all are equal, else one per sensor. Words come first so that the long axis vectorises.
"""
