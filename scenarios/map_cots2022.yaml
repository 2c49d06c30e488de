# yaml-language-server: $schema=schema/scenario.json
# The map of map.yaml with the CAS formula that gives the paper's figures, which is not true CAS.
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  limits: {path_angle: [0 rad, 0.262 rad]}
  alpha: 1
  cas_formula: cots2022
map:
  limits.mach: {from: 0.63, to: 0.82}
  limits.cas: {from: 107 m/s, to: 180 m/s}
