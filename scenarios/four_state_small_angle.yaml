# yaml-language-server: $schema=schema/scenario.json
# The four-state model with the small-angle approximation, whose limit is the reduced model itself.
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  limits: {cas: 180 m/s, mach: 0.82, path_angle: [0 rad, 0.262 rad]}
  alpha: 1
procedures: [optimal, small_angle]
sweep:
  epsilon: [1, 0.3, 0.1, 0.03]
