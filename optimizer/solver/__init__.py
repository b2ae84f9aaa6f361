"""The compiled solver that allocation and bit loading share.

`dual` finds a water level for each view and rounds it to an assignment; `exchange` improves that by passing
subcarriers around cycles of views, which `holdings` prices through `water` (Shannon) or `ladder` (a modem).
"""
