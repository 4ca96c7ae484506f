"""The ways in which a group of nodes agrees on the price.

A solver is a generator. It yields an `Exchange`, and is resumed with the answers when all of
them are in. Since it waits for named neighbours and reads each in order, its result does not
depend on timing.
"""
