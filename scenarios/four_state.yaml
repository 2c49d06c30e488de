# yaml-language-server: $schema=schema/scenario.json
# The four-state model of Cots et al. (2022): the lift coefficient steers the path angle, on the
# time scale epsilon. quasi_steady is its limit as epsilon falls; optimal is the reduced model.
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  limits: {cas: 180 m/s, mach: 0.82, path_angle: [0 rad, 0.262 rad]}
  alpha: 1
procedures: [optimal, quasi_steady, four_state]
sweep:
  epsilon: [1, 0.5, 0.3, 0.15]
