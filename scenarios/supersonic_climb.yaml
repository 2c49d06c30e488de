# The least time for an interceptor to climb to 20 km at Mach 1, in feet, slugs and seconds.
# The problem is that of Bryson, Desai and Hoffman (1969); the data are those of the yapss examples.
# With that tool's interpolation the time is 320.45 s.
problem:
  parameters: {g: 32.174, S: 530}
  tables:
    # In 1000 lbf, by Mach and 1000 ft. The corners that the source leaves blank are filled by
    # cubic radial functions.
    thrust:
      x: [0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.2, 1.4, 1.6, 1.8]
      y: [0, 5, 10, 15, 20, 25, 30, 40, 50, 70]
      z:
        - [24.2, 21.7, 19.0, 16.4, 14.0, 11.8, 9.8, 6.2, 3.3, -1.2]
        - [28.0, 24.6, 21.1, 18.1, 15.2, 12.8, 10.7, 6.9, 3.9, -0.4]
        - [28.3, 25.2, 21.9, 18.7, 15.9, 13.4, 11.2, 7.3, 4.4, 0.2]
        - [30.8, 27.2, 23.8, 20.5, 17.3, 14.7, 12.3, 8.1, 4.9, 0.7]
        - [34.5, 30.3, 26.6, 23.2, 19.8, 16.8, 14.1, 9.4, 5.6, 1.1]
        - [37.9, 34.3, 30.4, 26.8, 23.3, 19.8, 16.8, 11.2, 6.8, 1.4]
        - [36.1, 38.0, 34.9, 31.3, 27.3, 23.6, 20.1, 13.4, 8.3, 1.7]
        - [33.3, 36.6, 38.5, 36.1, 31.6, 28.1, 24.2, 16.2, 10.0, 2.2]
        - [32.5, 36.4, 39.0, 38.7, 35.7, 32.0, 28.1, 19.3, 11.9, 2.9]
        - [32.3, 35.9, 38.3, 38.8, 37.3, 34.6, 31.1, 21.7, 13.3, 3.1]
    # Each is flat below its first Mach.
    lift_slope: {kind: cubic, x: [0.84, 0.9, 1, 1.2, 1.4, 1.6, 1.8], y: [3.44, 3.58, 4.44, 3.44, 3.01, 2.86, 2.44]}
    cd0: {kind: cubic, x: [0.86, 0.9, 1, 1.2, 1.4, 1.6, 1.8], y: [0.013, 0.014, 0.031, 0.041, 0.039, 0.036, 0.035]}
    eta: {kind: cubic, x: [0.8, 0.9, 1, 1.2, 1.4, 1.6, 1.8], y: [0.54, 0.74, 0.79, 0.78, 0.89, 0.93, 0.93]}
    density:
      kind: cubic
      x: &levels [0, 5, 10, 15, 20, 25, 30, 35, 40, 45, 50, 55, 60, 65, 70]
      y: [2377, 2048, 1756, 1496, 1267, 1066, 890.7, 738.2, 587.3, 462.3, 363.9, 286.5, 225.6, 177.7, 139.2]
    sound:
      kind: cubic
      x: *levels
      y: [1116.5, 1097.1, 1077.4, 1057.4, 1036.9, 1016.1, 994.8, 973.1, 968.1, 968.1, 968.1, 968.1, 968.1, 968.1, 970.9]
  define:
    mach: v / sound(h / 1000)
    T: 1000 * thrust(mach, h / 1000)
    qS: density(h / 1000) / 1e6 * v^2 / 2 * S
    CLa: lift_slope(max(mach, 0.84))
    lift: qS * CLa * alpha
    drag: qS * (cd0(max(mach, 0.86)) + eta(max(mach, 0.8)) * CLa * alpha^2)
  states:
    h: {initial: 0, final: 65600, min: 0, rate: v * sin(gamma), unit: ft}
    v: {initial: 424.26, final: 968.148, rate: (T * cos(alpha) - drag) / m - g * sin(gamma), unit: ft/s}
    gamma: {initial: 0, final: 0, min: -40 * pi / 180, max: 40 * pi / 180, rate: (T * sin(alpha) + lift - m * g * cos(gamma)) / (m * v), unit: rad}
    m: {initial: 42000 / g, rate: -T / (1600 * g), unit: slug}
  controls:
    alpha: {min: -pi / 4, max: pi / 4, unit: rad}
  time: {final: free, guess: 300, unit: s}
  minimize: {terminal: t}
starts: 1  # the others find nothing better, and take three times as long
