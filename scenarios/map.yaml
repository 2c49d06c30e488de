# yaml-language-server: $schema=schema/scenario.json
# Section 4.3 and Figures 4 and 5 of Cots et al. (2022), with true CAS: the arcs of the
# least-time climb over its two speed limits. Each range starts at the end speed.
climb:
  aircraft: medium-haul
  start: {altitude: 3480 m, tas: 128.6 m/s, mass: 69000 kg}
  end: {altitude: 9144 m, tas: 191 m/s}
  limits: {path_angle: [0 rad, 0.262 rad]}
  alpha: 1
map:
  limits.mach: {from: 0.63, to: 0.82}
  limits.cas: {from: 121 m/s, to: 180 m/s}
