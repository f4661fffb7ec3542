description: Overnight charging of electric cars under a grid limit
problem: simulator
module: charging.py
fleet: 40
horizon: 24
discount: 0.999
parameters: {connection: 0.6}
