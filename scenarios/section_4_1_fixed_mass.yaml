# yaml-language-server: $schema=schema/scenario.json
# Section 4.1 and Figure 3 of Cots et al. (2022) with the final mass that gives its printed times.
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s, mass: 68100 kg}
  limits: {cas: 180 m/s, mach: 0.7, path_angle: [0 rad, 0.262 rad]}
  alpha: 1
