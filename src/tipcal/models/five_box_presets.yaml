# Five fits of the five-box model to general circulation models, by Wood et al. (2019),
# Climate Dynamics 53. The numbers come from public implementations, not from the article's table:
# famous_a from TUM-PIK-ESM/targeted-calibration; the rest from clarkzimm/Zimmerman_et_al_GRL_2025,
# checked against gagnagaman/WoodAMOC. ocean_boxes.py gives the units. The salinities are starting
# values, and so set the total amount of salt.
famous_a:
  {V_N: 3.683, V_T: 5.151, V_S: 10.28, V_IP: 21.29, V_B: 88.12,
   F_N: 0.375, F_T: -0.723, F_S: 1.014, F_IP: -0.666,
   A_N: 0.194, A_T: 0.597, A_S: -0.226, A_IP: -0.565,
   T_S: 5.571, T_0: 3.26, mu: 7.0, lam: 2.66,
   gamma: 0.58, eta: 66.061, K_N: 5.439, K_S: 1.880, K_IP: 89.778,
   S_N: 35.088, S_T: 35.670, S_S: 34.441, S_IP: 34.689, S_B: 34.577}
famous_b:
  {V_N: 3.261, V_T: 7.777, V_S: 8.897, V_IP: 22.02, V_B: 86.49,
   F_N: 0.384, F_T: -0.723, F_S: 1.078, F_IP: -0.739,
   A_N: 0.070, A_T: 0.752, A_S: -0.257, A_IP: -0.565,
   T_S: 4.773, T_0: 2.65, mu: 5.5, lam: 2.79,
   gamma: 0.39, eta: 74.492, K_N: 5.456, K_S: 5.447, K_IP: 96.817,
   S_N: 34.912, S_T: 35.435, S_S: 34.427, S_IP: 34.668, S_B: 34.538}
famous_b_2xco2:
  {V_N: 3.683, V_T: 5.418, V_S: 6.097, V_IP: 14.86, V_B: 99.25,
   F_N: 0.486, F_T: -0.997, F_S: 1.265, F_IP: -0.754,
   A_N: 0.131, A_T: 0.696, A_S: -0.263, A_IP: -0.564,
   T_S: 7.919, T_0: 3.87, mu: 22.0, lam: 1.62,
   gamma: 0.36, eta: 33.264, K_N: 1.762, K_S: 1.872, K_IP: 99.977,
   S_N: 34.912, S_T: 35.435, S_S: 34.427, S_IP: 34.668, S_B: 34.538}
hadgem2:
  {V_N: 3.557, V_T: 8.908, V_S: 10.330, V_IP: 19.219, V_B: 90.23,
   F_N: 0.453, F_T: -0.798, F_S: 0.901, F_IP: -0.556,
   A_N: 0.117, A_T: 0.703, A_S: -0.303, A_IP: -0.517,
   T_S: 6.456, T_0: 2.71, mu: 1.4, lam: 2.17,
   gamma: 0.85, eta: 3.758, K_N: 5.601, K_S: 7.169, K_IP: 459.095,
   S_N: 35.1036, S_T: 35.642, S_S: 34.427, S_IP: 34.5665, S_B: 34.538}
hadgem2_2xco2:
  {V_N: 5.259, V_T: 7.400, V_S: 9.336, V_IP: 19.220, V_B: 89.90,
   F_N: 0.496, F_T: -0.921, F_S: 1.021, F_IP: -0.596,
   A_N: 0.285, A_T: 0.522, A_S: -0.299, A_IP: -0.508,
   T_S: 7.424, T_0: 3.29, mu: 16.0, lam: 1.66,
   gamma: 0.73, eta: 9.871, K_N: 15.890, K_S: 6.828, K_IP: 1029.641,
   S_N: 35.1036, S_T: 35.642, S_S: 34.427, S_IP: 34.5665, S_B: 34.538}
