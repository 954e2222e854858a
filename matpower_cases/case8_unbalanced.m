function mpc = case8_unbalanced
%CASE8_UNBALANCED  A made-up 11 kV feeder with three phases, unequal loads and a tie.
%   It is in the three-phase format of MATPOWER 8.1, and solves with
%   run_pf('case8_unbalanced', mpoption(), 'mpx', mp.xt_3p()).
mpc.version = '2';
mpc.baseMVA = 100;
[mpc.bus, mpc.gen, mpc.branch, mpc.gencost, mpc.buslink] = deal([]);
mpc.freq = 50;
mpc.basekVA = 1000;

%   bus type basekV Vm1 Vm2 Vm3 Va1 Va2 Va3
mpc.bus3p = [
    1   3   11      1   1   1   0   -120    120;
    2   1   11      1   1   1   0   -120    120;
    3   1   11      1   1   1   0   -120    120;
    4   1   11      1   1   1   0   -120    120;
    5   1   11      1   1   1   0   -120    120;
    6   1   11      1   1   1   0   -120    120;
    7   1   11      1   1   1   0   -120    120;
    8   1   0.4     1   1   1   0   -120    120;
];

%   line from to status construction miles
mpc.line3p = [
    1   1   2   1   1   1.2;
    2   2   3   1   1   0.9;
    3   3   4   1   1   1.1;
    4   2   5   1   2   0.7;
    5   5   6   1   2   0.8;
    6   4   7   1   2   0.5;
    7   6   7   0   2   1.0;
];

%   transformer from to status R X basekVA basekV ratio
mpc.xfmr3p = [
    1   4   8   1   0.01    0.045   800     11  0.975;
];

%   shunt bus status gs1 gs2 gs3 bs1 bs2 bs3
mpc.shunt3p = [
    1   4   1   0   0   0   100     100     100;
];

%   load bus status kW1 kW2 kW3 pf1 pf2 pf3
mpc.load3p = [
    1   3   1   310     140     220     0.95    0.92    0.94;
    2   5   1   0       260     0       1       0.96    1;
    3   6   1   180     90      330     0.93    0.95    0.91;
    4   7   1   240     0       120     0.9     1       0.97;
    5   8   1   150     110     70      0.96    0.95    0.98;
];

%   generator bus status Vg1 Vg2 Vg3 kW1 kW2 kW3 kvar1 kvar2 kvar3
mpc.gen3p = [
    1   1   1   1.03    1.03    1.03    0   0   0   0   0   0;
    2   6   1   1       1       1       0   60  0   0   0   0;
];

%   construction, then R and X in ohms and C in nF for a mile: 11 21 31 22 32 33 of each
mpc.lc = [
    1   0.42 0.15 0.15 0.43 0.15 0.42   1.05 0.48 0.39 1.03 0.44 1.06   15 -4.6 -1.9 16 -3.2 14;
    2   0.78 0.16 0.16 0.79 0.16 0.78   1.19 0.43 0.49 1.21 0.39 1.20   14 -3.0 -4.4 13 -1.7 14;
];
