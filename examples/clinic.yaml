description: The scenario clinic-outreach, as a Python module
problem: python
module: clinic.py
class: Clinic
fleet: 10
