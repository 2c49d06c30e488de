# yaml-language-server: $schema=schema/scenario.json
# The climbs of Table 3 with true CAS, and the stated bounds on every procedure.
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  limits: {cas: 180 m/s, mach: 0.82, path_angle: [0 rad, 0.262 rad]}
procedures: [optimal, singular_arc, cas_mach]
sweep:
  alpha: {from: 0, to: 1, points: 20}
