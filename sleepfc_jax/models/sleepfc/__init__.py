"""SleepFC (Li et al. 2024, doi:10.1109/TNSRE.2024.3406383). Equation numbers are the paper's.

`network.py` is Fig. 1. CFPN is in `pyramid.py`. CSTCL is `cross_scale.py` (SCL, TDCL and BUCL) and `encoder.py`.
"""
