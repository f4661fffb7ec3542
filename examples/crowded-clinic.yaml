description: A clinic whose ward can overflow, and whose acute patients spread flu
problem: python
module: clinic.py
class: CrowdedClinic
fleet: 10
parameters: {beds: 2}
