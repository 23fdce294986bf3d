def series_of(formula, box, centre, reach, order):
    return None
