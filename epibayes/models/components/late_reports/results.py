def describe(blueprint, part):
    pass
