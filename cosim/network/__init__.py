"""The feeder as mathematics: nodes, admittances, ports, their laws, and power flow.

Voltages are per unit of their bus's phase base. The power base is 1 kVA, so powers read as kW and kvar,
a current is in kVA per unit of voltage, and an admittance is in kVA per unit of voltage squared.
"""
