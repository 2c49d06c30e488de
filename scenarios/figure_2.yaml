# yaml-language-server: $schema=schema/scenario.json
# Figure 2 of Cots et al. (2022): CAS and Mach along the least-time climb when neither limit
# binds and it may dive. The marks are the limits that the paper draws it against.
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  limits: {cas: 180 m/s, mach: 0.82, path_angle: [-0.262 rad, 0.262 rad]}
  alpha: 1
marks: {cas: 160 m/s, mach: 0.7}
