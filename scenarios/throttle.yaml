# yaml-language-server: $schema=schema/scenario.json
# The closing question of Cots et al. (2022): with thrust as a second control, does less pay?
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  limits: {cas: 180 m/s, mach: 0.82, path_angle: [0 rad, 0.262 rad]}
procedures: [optimal, throttle]
sweep:
  alpha: [0, 0.1, 0.25, 0.5, 1]
