"""Keeping a sample of the QPs that a program solves. Importing it loads neither torch nor numpy.

hooks (see each call) -> recorder -> sample (which to keep) -> arrays (what to store)
"""
