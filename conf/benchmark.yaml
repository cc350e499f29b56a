defaults:
  - common
  - _self_

folder: null  # holds best_known.csv, applications.csv, the files that they list, and general/
out: outputs/benchmark
compute: true  # false redraws from the saved numbers
docs: null  # a checkout, such as "."; its README and docs then get the tables and plots
seconds: 10
proof_seconds: 120
seeds: 3
solvers: [auto]
starts: [cold, warm, compiled]  # cold and warm are new processes, with an empty cache and a full one
peers: [dwave_sa, openjij, qaia, torch_sb, dwave_tabu, highs, cp_sat, scip, metis, scipy_faq]  # each where it applies
finalists: 2  # the most peers that go on after the first seed; null for all
stop_at_best_known: true
start_up: true  # also time whole scripts and commands, unless families or instances are chosen

families: null  # some of those below, in place of all
# Names from the folder or from support/generated.py, paths of files, gaussian-N or arm-N. By default, those below.
instances: null
plotted: [G58, G72, K2000, keller6]
references:  # a long run stands in for the best known value of these
  seconds: 120
  instances: [planar-2000-unit, planar-5000-unit, planar-7000-unit, planar-2000-signs, planar-5000-signs,
              planar-7000-signs, random-5000-unit, random-7000-signs, random-10000-unit, uniform-60-sites, grid-90-sites]

# No default was tuned on these,
reported:
  graphs: [G72]
  fresh graphs: [planar-2000-unit, planar-5000-unit, planar-7000-unit, planar-2000-signs, planar-5000-signs,
                 planar-7000-signs, random-5000-unit, random-7000-signs, random-10000-unit]
  lattices: [ea3d_L16_0, torusg3-8, t3g7_5555, QPLIB_3565]
  networks: [power-US-Grid, power-law-8000, max-2-sat-4000]
  dense: [gaussian-1500, hopfield-1200, bqp1000-9, bqp1000-10]
  small: [bqp50-7, bqp100-10, g05_100.4, pm1d_100.0, w09_100.0, bqp250-6]
  independent sets: [frb45-21-3, random-set-1500, geometric-set-10000]
  penalty models: [ms_05_050_001, dispersion-600]
  inverse problems: [motion-blur, tomography, falling-spectrum]
  partitions: [mesh-6000-in-2, mesh-3000-in-6]
  assignments: [uniform-60-sites, grid-90-sites]
  applications: [pmedcap1, pmedcap11, cpp_corr60-1_onehot, cpp_rand200-5, jsp_ft06, jsp_la01, nurse2, nurse4, nurse7,
                 QPLIB_2315, QPLIB_3860, QPLIB_6757, QPLIB_7164, sports_Addition_000_Medium, sports_Addition_000_Small,
                 topology_15_3, topology_15_4, wmaxsat_200_1400]
  general models: [colouring, gt2, hubs, labs012_integer, misc03, network05, separator, shares, topology_15_4_fixed, tour]
  proofs: [torus-25x25, torus-6x6x6, random-70-unit, random-100-signs]
# but some may have been on these, or the instances were used to profile the code.
tuned:
  graphs: [G1, G6, G11, G14, G18, G22, G27, G32, G35, G39, G42, G43, G48, G55, G58, G60, G61, G63, G67, G70, G81]
  lattices: [droplet2048_002, J124_C16_001, ea3d_L12_0, QPLIB_3877, QPLIB_3693]
  networks: [mannino_k487b, imgseg_138032, ca-netscience]
  dense: [K2000, bqp1000-1, bqp1000-2, bqp1000-7, gka5f]
  small: [be250.1, gka7a]
  independent sets: [C500-9, brock400-1, keller6, R_1000_005_1, sorrell7, socfb-trinity100]
  penalty models: [portfolio_a010, portfolio_a050, 3r3x_n192_s1, labs025]
  inverse problems: [blurred-image, blurred-signal, correlated-channel]
  partitions: [gpp_uk_k2, gpp_add20_k2, gpp_uk_k4, gpp_add20_k4]
  assignments: [tho40, sko64, tai60b]
  applications: [ftv55, kroA100, cvrp_XSH01, cvrp_XSH02, bpp_t60_00, bpp_u120_00, uflp_cap131, uflp_capa, gap_d05100,
                 gap_d10200, gap_e10200, labs020, labs030, ms_04_100_003, ms_05_050_003, mdp_MDG-a_1, mdp_SOM-b_14, air05,
                 cap6000, fast0507, harp2, l152lav, lseu, mitre, p0201, p0548, p2756, seymour, portfolio_a050s01_l0.001,
                 rail516, scpa1, scpcyc08, scpnrg1, stp_s020_l2_t3_h2]
  proofs: [G11, t2g20_5555, t3g6_5555, t3g7_5555, ising3.0-300_5555, ca-netscience, QPLIB_3565, QPLIB_3852, g05_60.0,
           g05_80.0, g05_100.0, g05_100.2, g05_100.4, pm1s_100.0, w09_100.0, be120.3.1, g05_100.1, pm1d_100.0, be150.3.1,
           QPLIB_3506]
