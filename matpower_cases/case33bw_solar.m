function mpc = case33bw_solar
%CASE33BW_SOLAR  Baran and Wu's feeder at noon, exporting solar power.
%   Demand is 60% of the case's. Three plants of 1.2 MW at unity power factor
%   are negative loads, so that their output drifts as the loads do.

define_constants;
mpc = loadcase('case33bw');
mpc.bus(:, [PD QD]) = 0.6 * mpc.bus(:, [PD QD]);
plants = ismember(mpc.bus(:, BUS_I), [14 25 31]);
mpc.bus(plants, PD) = mpc.bus(plants, PD) - 1.2;
