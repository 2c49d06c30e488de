# yaml-language-server: $schema=../schema/aircraft.json
# An invented twin jet of the 150-seat class. Its numbers are typical, and those of no real type.
name: narrowbody
wing_area: 124 m2
cd0: 0.023
cd2: 0.039
engine:
  type: jet
  units: bada  # ft, kt, N, and kg/min for each kN
  c1: 145000
  c2: 50000
  c3: 7.0e-11
  c4: 9
  c5: 0.008
  cf1: 0.7
  cf2: 1100
  cruise_factor: 0.97
vmo: 345 kt
mmo: 0.82
mass: {min: 41 t, max: 78 t}
stall: {cas: 148 kt, mass: 65 t}
ceiling: FL400
idle: {low: 0.05, high: 0.05, level: FL300, cf3: 12, cf4: 60000}
buffet: {clbo: 1.45, k: 0.8}
