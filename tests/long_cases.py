"""A street that runs for several days, quickly enough for tests."""

import numpy as np

from street_cases import cars, street

DAYS = {"output.detail": "days"}
PEAKS_KW = [2, 9, 7, 8]


def many_days(peaks_kw=PEAKS_KW, **keys):
    """From noon on 30 March 2024, across the change of the clock and the end of the month.

    Behind a line of 15.5 kVA, two cars charge at 5 kW each from 18:00 to 19:00. In that hour the
    other load has each day's peak, and otherwise it is 0.5 kW. The first and last days are short.
    """
    start, end = "2024-03-30T12:00:00", np.datetime64("2024-03-29T19") + 24 * len(peaks_kw)
    hours = np.arange(np.datetime64(start, "h"), end + 1)
    hours = hours[hours != np.datetime64("2024-03-31T02")]
    load_kw = np.full(hours.size, 0.5)
    load_kw[hours.astype(int) % 24 == 18] = peaks_kw
    homes = [cars("left", kwh=5), cars("right", kwh=5)]
    scenario = street(homes, [50] * hours.size, 15.5, start, market={"scheme": "uncoordinated"})
    scenario["time"]["timezone"] = "Europe/Amsterdam"
    scenario["dsos"][0]["grid"]["loads"] = [{"bus": 2, "mw": 0.001}]
    scenario["dsos"][0]["load_profile"] = load_kw.tolist()
    return scenario | keys
