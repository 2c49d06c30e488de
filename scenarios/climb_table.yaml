# yaml-language-server: $schema=schema/scenario.json
# An airline's table of climb speeds: the best schedule, and its cost above the optimum.
climb:
  start: {altitude: 3000 ft, cas: 230 kt}
  end: {mach: 0.76}
  limits: {cas_below_fl100: 250 kt, rate_of_climb: [300 ft/min, 6000 ft/min]}
  distance: 400 NM
procedures: [optimal, cas_mach]
sweep:
  aircraft: [aircraft/narrowbody.yaml, medium-haul]
  start.mass: {from: 56 t, to: 68 t, step: 4 t}
  isa_deviation: [0 K, 15 K]
  cost_index: [0 kg/min, 20 kg/min, 50 kg/min, 100 kg/min]
  end.altitude: [FL290, FL330]
